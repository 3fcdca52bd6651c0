<!--
  An outbound route that lets rater choose the gateway, and tries the cheapest first. Put this file in
  dialplan/default/ in place of outbound-route.xml, and change the pattern and the gateway's name.
-->
<include>
  <extension name="least-cost">
    <condition field="destination_number" expression="^(\+?\d{3,20})$">
      <action application="set" data="hangup_after_bridge=true"/>

      <!-- What to dial for an emergency number of rater.xml, and while rater is down. -->
      <action application="set" data="rater_routes=sofia/gateway/trunk/$1"/>
      <action application="unset" data="rater_stop_on"/>

      <action application="set" data="rater_number=$1"/>
      <action application="execute_extension" data="ask XML:${conf_dir}/rater.xml rater"/>

      <action application="set" data="fail_on_single_reject=${rater_stop_on}"/>
      <action application="bridge" data="${rater_routes}"/>
    </condition>
  </extension>
</include>
