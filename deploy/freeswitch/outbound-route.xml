<!--
  An outbound route that asks rater first. Copy the two marked lines into your own routes, or put this
  file in dialplan/default/ and change the pattern and the gateway's name.

  In FusionPBX, open the route under Dialplan > Outbound Routes, and add the two lines as actions with an
  order just below that of the first bridge.

  In an emergency route, write `pass` in place of `ask`. Its calls are then never refused, cut or charged,
  whatever number it sends to the gateway.
-->
<include>
  <extension name="outbound">
    <condition field="destination_number" expression="^(\+?\d{3,20})$">
      <action application="set" data="hangup_after_bridge=true"/>

      <!-- These two. rater_number is the number as it is sent to the gateway. -->
      <action application="set" data="rater_number=$1"/>
      <action application="execute_extension" data="ask XML:${conf_dir}/rater.xml rater"/>

      <action application="bridge" data="sofia/gateway/trunk/$1"/>
    </condition>
  </extension>
</include>
