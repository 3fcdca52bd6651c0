<?xml version="1.0"?>
<!--
  Asks rater whether a call may be made. Copy this file next to freeswitch.xml, check the four settings
  below, and call it from your routes, as in outbound-route.xml and inbound-route.xml:

    ask      before each bridge to a carrier
    pass     in its place, in an emergency route: the call is never refused, cut or charged
    ask-in   first in a route for incoming calls that cost the called customer something

  FreeSWITCH reads this file itself at every call, past any dialplan from a database. So it works the same
  under FusionPBX, needs no reloadxml, and must not go into the dialplan folder.
-->
<document type="freeswitch/xml">
  <section name="dialplan">
    <context name="rater">

      <extension name="settings" continue="true">
        <condition field="destination_number" expression="^ask(-in)?$">
          <!-- The switch's authorise_listen in rater's settings. For two daemons: a:8084|b:8084 -->
          <action application="set" inline="true" data="rater_address=127.0.0.1:8084"/>
          <!-- When rater is down. refuse: only emergency calls go out. allow: all do, unchecked. -->
          <action application="set" inline="true" data="rater_when_down=refuse"/>
          <!-- The same for incoming calls. -->
          <action application="set" inline="true" data="rater_incoming_when_down=allow"/>
        </condition>
      </extension>

      <extension name="forget-the-last-verdict" continue="true">
        <condition field="destination_number" expression="^(ask|ask-in|pass)$">
          <action application="multiunset" inline="true"
                  data="rater_status rater_reason rater_grant_seconds rater_max_seconds rater_forward rater_direction execute_on_post_bridge_rater"/>
          <!-- For rater doctor. -->
          <action application="eval" inline="true" data="${global_setvar(rater_snippet=2)}"/>
        </condition>
      </extension>

      <!-- The verdict is for this route only, and must not touch whatever is dialled after a transfer. -->
      <extension name="prepare-the-legs" continue="true">
        <condition field="destination_number" expression="^(ask|pass)$">
          <action application="export"
                  data="nolocal:execute_on_originate_rater=execute_extension leg XML:${conf_dir}/rater.xml rater"/>
          <action application="set"
                  data="execute_on_blind_transfer_rater=unset nolocal:execute_on_originate_rater"/>
        </condition>
      </extension>

      <extension name="emergency">
        <condition field="destination_number" expression="^(ask|pass)$"/>
        <condition regex="any">
          <!-- The fourth setting: numbers that pass without asking. Add those of your country. -->
          <regex field="${rater_number}" expression="^(112|911|999|110|000)$"/>
          <regex field="destination_number" expression="^pass$"/>
          <!-- The far half of a loopback that an emergency route dialled. -->
          <regex field="${uuid_getvar(${other_loopback_leg_uuid} rater_emergency)}" expression="^true$"/>
          <action application="set" data="rater_status=emergency"/>
          <action application="set" data="execute_on_post_bridge_rater=unset nolocal:execute_on_originate_rater"/>
        </condition>
      </extension>

      <extension name="ask">
        <condition field="destination_number" expression="^ask$">
          <action application="socket" data="${rater_address}"/>
          <action application="execute_extension" data="decide XML:${conf_dir}/rater.xml rater"/>
        </condition>
      </extension>

      <!-- A refused forward keeps its caller, so that a desk later in the route can ring. Its legs are stopped below. -->
      <extension name="refused">
        <condition field="destination_number" expression="^decide$"/>
        <condition field="${rater_status} ${rater_forward}" expression="^refused $">
          <!-- To play a message first, choose it by ${rater_reason}. -->
          <action application="hangup" data="CALL_REJECTED"/>
        </condition>
      </extension>

      <extension name="rater-is-down">
        <condition field="destination_number" expression="^decide$"/>
        <condition field="${rater_status}" expression="^$"/>
        <condition field="${rater_when_down}" expression="^(?!allow$)"/>
        <!-- A phone that dials for itself has a login, and has rung no desk. -->
        <condition field="${user_name}|${dialed_user}${dialed_extension}" expression=".\|$">
          <action application="hangup" data="SERVICE_UNAVAILABLE"/>
          <anti-action application="set" data="rater_status=down"/>
        </condition>
      </extension>

      <!-- Incoming calls. -->

      <extension name="note-an-incoming-leg" continue="true">
        <condition field="destination_number" expression="^ask-in$"/>
        <condition field="${api_reporting_hook}" expression="^$">
          <action application="set" inline="true"
                  data="api_reporting_hook=sched_api +259200 rater_note|${url_encode(${uuid})}|\\\${start_uepoch}|\\\${answer_uepoch}|\\\${end_uepoch}|${direction}|${url_encode(${channel_name})}|${url_encode(${caller_id_number})}|${url_encode(${sip_gateway})}|${url_encode(${network_addr})}|${url_encode(${sip_req_user})}|${url_encode(${sip_to_user})} version"/>
        </condition>
      </extension>

      <extension name="ask-in">
        <condition field="destination_number" expression="^ask-in$">
          <action application="set" data="rater_direction=in"/>
          <action application="socket" data="${rater_address}"/>
          <action application="execute_extension" data="decide-in XML:${conf_dir}/rater.xml rater"/>
        </condition>
      </extension>

      <extension name="limit-the-incoming-leg">
        <condition field="destination_number" expression="^decide-in$"/>
        <condition field="${rater_status} ${rater_grant_seconds}" expression="^allowed (\d+)$">
          <action application="eval"
                  data="${sched_api(+$1 rater_first-${uuid} uuid_kill ${uuid} ALLOTTED_TIMEOUT)}"/>
        </condition>
      </extension>

      <extension name="incoming-refused">
        <condition field="destination_number" expression="^decide-in$"/>
        <condition field="${rater_status}" expression="^refused$">
          <action application="hangup" data="CALL_REJECTED"/>
        </condition>
      </extension>

      <extension name="incoming-while-rater-is-down">
        <condition field="destination_number" expression="^decide-in$"/>
        <condition field="${rater_status} ${rater_incoming_when_down}" expression="^ refuse$">
          <action application="hangup" data="SERVICE_UNAVAILABLE"/>
        </condition>
      </extension>

      <!-- The rest runs on each new leg of an asking route, before it is dialled. -->

      <extension name="mark-an-emergency-leg" continue="true">
        <condition field="destination_number" expression="^leg$"/>
        <condition field="${uuid_getvar(${originating_leg_uuid} rater_status)}" expression="^emergency$">
          <action application="set" inline="true" data="rater_emergency=true"/>
        </condition>
      </extension>

      <!-- A leg goes outside if it has a gateway, or is no user's and has the end of the asked number. -->
      <extension name="leave-other-legs-alone">
        <condition field="destination_number" expression="^leg$"/>
        <condition field="${sip_gateway_name}" expression="^$"/>
        <condition field="${dialed_user} ${uuid_getvar(${originating_leg_uuid} rater_number)} ${channel_name}"
                   expression="^(?! \S*?(\d{3,6})(?!\d)\S* \S*\1)">
          <action application="eval"/>
        </condition>
      </extension>

      <extension name="stop-a-refused-leg">
        <condition field="destination_number" expression="^leg$"/>
        <condition field="${uuid_getvar(${originating_leg_uuid} rater_status)}" expression="^(refused|down)$">
          <action application="eval" inline="true" data="${uuid_kill(${uuid} CALL_REJECTED)}"/>
        </condition>
      </extension>

      <!--
        When the leg ends, its times and what is known of its caller (the one behind a loopback) become the
        name of a task that does nothing. rater reads that after an outage, and deletes it. It lasts three days.
      -->
      <extension name="note-the-trunk-leg" continue="true">
        <condition field="${destination_number} ${channel_name}" expression="^leg (?!loopback/)"/>
        <condition field="${api_reporting_hook}" expression="^$"/>
        <condition field="${uuid_getvar(${originating_leg_uuid} other_loopback_from_uuid)} ${originating_leg_uuid}"
                   expression="^(?:_undef_ )?([\w.@:+=~-]+)">
          <action application="set" inline="true"
                  data="api_reporting_hook=sched_api +259200 rater_note|${url_encode(${uuid})}|\\\${start_uepoch}|\\\${answer_uepoch}|\\\${end_uepoch}|${direction}|${url_encode(${channel_name})}|${url_encode(${caller_id_number})}|${url_encode(${sip_gateway_name})}|\\\${url_encode(\\\${sip_redirected_to})}|${rater_emergency}|${url_encode(${accountcode})}|${url_encode(${uuid_getvar(${originating_leg_uuid} accountcode)})}|${url_encode(${uuid_getvar($1 direction)})}|${url_encode(${uuid_getvar($1 channel_name)})}|${url_encode(${uuid_getvar($1 caller_id_number)})}|${url_encode(${uuid_getvar($1 sip_gateway)})}|${url_encode(${uuid_getvar($1 network_addr)})}|${url_encode(${uuid_getvar($1 sip_req_user)})}|${url_encode(${uuid_getvar($1 sip_to_user)})}|${url_encode(${uuid_getvar($1 accountcode)})}|${url_encode(${uuid_getvar($1 user_name)})}|${url_encode(${uuid_getvar($1 domain_name)})}|${url_encode(${uuid_getvar($1 rater_endpoint)})}|${url_encode(${uuid_getvar($1 destination_number)})}|${url_encode(${uuid_getvar($1 rdnis)})}|${url_encode(${uuid_getvar($1 transfer_source)})}|${url_encode(${uuid_getvar($1 dialed_user)})}|${url_encode(${uuid_getvar($1 sip_refer_to)})}|${url_encode(${uuid_getvar($1 sip_h_Referred-By)})} version"/>
        </condition>
      </extension>

      <!--
        rater replaces any task in the group rater-UUID. The empty eval is there because FreeSWITCH logs an
        error at the hangup if the note is the last thing that a leg ran.
      -->
      <extension name="limit-the-trunk-leg">
        <condition field="${destination_number} ${channel_name}" expression="^leg (?!loopback/)"/>
        <condition field="${uuid_getvar(${originating_leg_uuid} rater_grant_seconds)}" expression="^(\d+)$">
          <action application="eval" inline="true"
                  data="${sched_api(+$1 rater-${uuid} uuid_kill ${uuid} ALLOTTED_TIMEOUT)}"/>
          <anti-action application="eval" inline="true"/>
        </condition>
      </extension>

    </context>
  </section>
</document>
