<!-- The everyday features of a PBX, for the phones 2001 to 2005 of the live tests. -->
<include>
  <context name="office">
    <extension name="desk">
      <condition field="destination_number" expression="^(200[1-4])$">
        <action application="bridge" data="user/$1"/>
      </condition>
    </extension>
    <extension name="forward-all">
      <condition field="destination_number" expression="^2005$">
        <action application="transfer" data="0612345678"/>
      </condition>
    </extension>
    <extension name="desk-then-mobile">
      <condition field="destination_number" expression="^7001$">
        <action application="transfer" data="2002 XML no-answer"/>
      </condition>
    </extension>
    <extension name="mobile-then-desk">
      <condition field="destination_number" expression="^7002$">
        <action application="set" data="continue_on_fail=true"/>
        <action application="set" data="rater_number=0612345678"/>
        <action application="execute_extension" data="ask XML:${conf_dir}/rater.xml rater"/>
        <action application="bridge" data="sofia/gateway/trunk/0612345678"/>
        <action application="bridge" data="user/2002"/>
      </condition>
    </extension>
    <extension name="mobile-then-desk-with-no-question">
      <condition field="destination_number" expression="^7003$">
        <action application="bridge" data="sofia/gateway/trunk/0612345678|user/2002"/>
      </condition>
    </extension>
    <extension name="export-the-code">
      <condition field="destination_number" expression="^71(0[23])$">
        <action application="export" data="accountcode=${accountcode}"/>
        <action application="bridge" data="user/20$1"/>
      </condition>
    </extension>
    <extension name="forward-with-a-code">
      <condition field="destination_number" expression="^7004$">
        <action application="set" data="accountcode=umbrella"/>
        <action application="transfer" data="0612345678"/>
      </condition>
    </extension>
    <extension name="park">
      <condition field="destination_number" expression="^7005$">
        <action application="answer"/>
        <action application="valet_park" data="lot 7005"/>
      </condition>
    </extension>
    <extension name="conference">
      <condition field="destination_number" expression="^7006$">
        <action application="answer"/>
        <action application="conference" data="room@default"/>
      </condition>
    </extension>
    <extension name="conference-that-dials-out">
      <condition field="destination_number" expression="^7007$">
        <action application="answer"/>
        <action application="conference_set_auto_outcall" data="sofia/gateway/trunk/0612345678"/>
        <action application="conference" data="meeting@default+flags{endconf}"/>
      </condition>
    </extension>
    <extension name="queue">
      <condition field="destination_number" expression="^7008$">
        <action application="answer"/>
        <action application="callcenter" data="support"/>
      </condition>
    </extension>
    <extension name="pick-up">
      <condition field="destination_number" expression="^7009$">
        <action application="intercept" data="${global_getvar(ringing)}"/>
      </condition>
    </extension>
    <extension name="desk-to-pick-up">
      <condition field="destination_number" expression="^7010$">
        <action application="eval" data="${global_setvar(ringing=${uuid})}"/>
        <action application="bridge" data="user/2001"/>
      </condition>
    </extension>
    <extension name="send-the-peer-on">
      <condition field="destination_number" expression="^7011$">
        <action application="transfer" data="-bleg 0612345678 XML office"/>
      </condition>
    </extension>
    <extension name="ring-both-at-once">
      <condition field="destination_number" expression="^7012$">
        <action application="bridge" data="user/2002:_:sofia/gateway/trunk/0612345678"/>
      </condition>
    </extension>
    <extension name="emergency">
      <condition field="destination_number" expression="^911$">
        <action application="set" data="rater_number=0201234567"/>
        <action application="execute_extension" data="pass XML:${conf_dir}/rater.xml rater"/>
        <action application="bridge" data="sofia/external/0201234567@127.0.0.1:15113|sofia/gateway/trunk/0207654321"/>
      </condition>
    </extension>
    <extension name="emergency-through-a-loopback">
      <condition field="destination_number" expression="^999$">
        <action application="set" data="rater_number=999"/>
        <action application="execute_extension" data="pass XML:${conf_dir}/rater.xml rater"/>
        <action application="bridge" data="loopback/0201234567/office"/>
      </condition>
    </extension>
    <extension name="emergency-then-ordinary">
      <condition field="destination_number" expression="^144$">
        <action application="set" data="rater_number=144"/>
        <action application="execute_extension" data="pass XML:${conf_dir}/rater.xml rater"/>
        <action application="bridge" data="sofia/gateway/trunk/144"/>
        <action application="bridge" data="sofia/gateway/trunk/0612345678"/>
      </condition>
    </extension>
    <extension name="no-gateway">
      <condition field="destination_number" expression="^83(\d+)$">
        <action application="set" data="rater_number=$1"/>
        <action application="execute_extension" data="ask XML:${conf_dir}/rater.xml rater"/>
        <action application="bridge" data="sofia/external/$1@127.0.0.1:15200"/>
      </condition>
    </extension>
    <extension name="with-no-question">
      <condition field="destination_number" expression="^82(\d+)$">
        <action application="bridge" data="sofia/gateway/trunk/$1"/>
      </condition>
    </extension>
    <extension name="through-a-loopback">
      <condition field="destination_number" expression="^81(\d+)$">
        <action application="bridge" data="loopback/$1/office"/>
      </condition>
    </extension>
    <X-PRE-PROCESS cmd="include" data="outbound-route.xml"/>
  </context>

  <context name="no-answer">
    <extension name="desk-then-mobile">
      <condition field="destination_number" expression="^(\d+)$">
        <action application="set" data="continue_on_fail=true"/>
        <action application="bridge" data="user/$1"/>
        <action application="transfer" data="0612345678 XML office"/>
      </condition>
    </extension>
  </context>

  <context name="freephone">
    <X-PRE-PROCESS cmd="include" data="inbound-route.xml"/>
    <extension name="to-the-office">
      <condition field="destination_number" expression="^(\d+)$">
        <action application="transfer" data="$1 XML office"/>
      </condition>
    </extension>
  </context>
</include>
