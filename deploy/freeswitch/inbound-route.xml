<!--
  An inbound route that asks rater first, for numbers whose owners pay for incoming calls. Put this file in
  dialplan/public/, where it must sort before your other routes, or copy its action to the top of one of them.

  In FusionPBX, open the route under Dialplan > Inbound Routes, and add the action before the transfer.
-->
<include>
  <extension name="ask-about-incoming-calls" continue="true">
    <condition>
      <action application="execute_extension" data="ask-in XML:${conf_dir}/rater.xml rater"/>
    </condition>
  </extension>
</include>
