<?xml version="1.0"?>
<!--
  Asks rater whether a call may be made. Copy this file next to freeswitch.xml, change the three settings
  below, and put two lines before each bridge to a gateway, as in outbound-route.xml.

  FreeSWITCH reads this file itself at every call, past any dialplan from a database. So it works the same
  under FusionPBX, needs no reloadxml, and must not go into the dialplan folder.
-->
<document type="freeswitch/xml">
  <section name="dialplan">
    <context name="rater">

      <extension name="settings" continue="true">
        <condition field="destination_number" expression="^ask$">
          <!-- The switch's authorise_listen in rater's settings. For two daemons: a:8084|b:8084 -->
          <action application="set" inline="true" data="rater_address=127.0.0.1:8084"/>
          <!-- When rater is down. refuse: only emergency calls go out. allow: all do, unchecked. -->
          <action application="set" inline="true" data="rater_when_down=refuse"/>
        </condition>
      </extension>

      <extension name="forget-the-last-verdict" continue="true">
        <condition field="destination_number" expression="^ask$">
          <action application="unset" inline="true" data="rater_status"/>
          <action application="unset" inline="true" data="rater_reason"/>
          <action application="unset" inline="true" data="rater_grant_seconds"/>
          <action application="unset" inline="true" data="rater_max_seconds"/>
          <action application="unset" inline="true" data="nolocal:execute_on_originate_rater"/>
        </condition>
      </extension>

      <!-- The third setting: numbers that pass without asking. Add those of your country. -->
      <extension name="emergency">
        <condition field="destination_number" expression="^ask$"/>
        <condition field="${rater_number}" expression="^(112|911|999|110|000)$">
          <action application="set" data="rater_status=emergency"/>
        </condition>
      </extension>

      <extension name="ask">
        <condition field="destination_number" expression="^ask$">
          <action application="socket" data="${rater_address}"/>
          <action application="execute_extension" data="decide XML:${conf_dir}/rater.xml rater"/>
        </condition>
      </extension>

      <extension name="allowed-with-a-limit">
        <condition field="destination_number" expression="^decide$"/>
        <condition field="${rater_status} ${rater_grant_seconds}" expression="^allowed (\d+)$">
          <action application="export"
                  data="nolocal:execute_on_originate_rater=execute_extension limit-$1 XML:${conf_dir}/rater.xml rater"/>
          <!-- The grant is for this number only, and must not cut whatever is dialled after a transfer. -->
          <action application="set"
                  data="execute_on_blind_transfer_rater=unset nolocal:execute_on_originate_rater"/>
        </condition>
      </extension>

      <!-- To play a message first, choose it by ${rater_reason}. -->
      <extension name="refused">
        <condition field="destination_number" expression="^decide$"/>
        <condition field="${rater_status}" expression="^refused$">
          <action application="hangup" data="CALL_REJECTED"/>
        </condition>
      </extension>

      <extension name="rater-is-down">
        <condition field="destination_number" expression="^decide$"/>
        <condition field="${rater_status}" expression="^$"/>
        <condition field="${rater_when_down}" expression="^(?!allow$)">
          <action application="hangup" data="SERVICE_UNAVAILABLE"/>
        </condition>
      </extension>

      <!-- Runs on each new leg, before it is dialled. rater replaces any task in the group rater-UUID. -->
      <extension name="limit-the-trunk-leg">
        <condition field="${sip_gateway_name}" expression="."/>
        <condition field="destination_number" expression="^limit-(\d+)$">
          <action application="eval" inline="true"
                  data="${sched_api(+$1 rater-${uuid} uuid_kill ${uuid} ALLOTTED_TIMEOUT)}"/>
        </condition>
      </extension>

    </context>
  </section>
</document>
