<?xml version="1.0"?>
<!-- The switch of the live tests. The files of deploy/freeswitch/ are copied next to it. Loopback only. -->
<document type="freeswitch/xml">
  <X-PRE-PROCESS cmd="set" data="force_local_ip_v4=127.0.0.1"/>
  <X-PRE-PROCESS cmd="set" data="force_local_ip_v6=::1"/>
  <X-PRE-PROCESS cmd="set" data="domain=127.0.0.1"/>
  <X-PRE-PROCESS cmd="set" data="loopback_initial_codec=PCMA"/>

  <section name="configuration">
    <X-PRE-PROCESS cmd="include" data="event_socket.conf.xml"/>
    <configuration name="modules.conf">
      <modules>
        <load module="mod_logfile"/>
        <load module="mod_commands"/>
        <load module="mod_dptools"/>
        <load module="mod_dialplan_xml"/>
        <load module="mod_loopback"/>
        <load module="mod_conference"/>
        <load module="mod_valet_parking"/>
        <load module="mod_callcenter"/>
        <load module="mod_sofia"/>
        <load module="mod_event_socket"/>
      </modules>
    </configuration>
    <configuration name="switch.conf">
      <settings>
        <param name="rtp-start-port" value="20000"/>
        <param name="rtp-end-port" value="29998"/>
        <param name="sessions-per-second" value="1000"/>
        <param name="event-heartbeat-interval" value="2"/>
      </settings>
    </configuration>
    <configuration name="logfile.conf">
      <profiles>
        <profile name="default">
          <settings/>
          <mappings><map name="all" value="info,notice,warning,err,crit,alert"/></mappings>
        </profile>
      </profiles>
    </configuration>
    <configuration name="conference.conf">
      <profiles><profile name="default"><param name="rate" value="8000"/></profile></profiles>
    </configuration>
    <configuration name="callcenter.conf">
      <queues><queue name="support"><param name="strategy" value="top-down"/></queue></queues>
      <agents>
        <agent name="mobile" type="callback" contact="sofia/gateway/trunk/0612345678" status="Available"/>
      </agents>
      <tiers><tier agent="mobile" queue="support"/></tiers>
    </configuration>
    <configuration name="sofia.conf">
      <profiles>
        <profile name="internal">
          <settings>
            <param name="context" value="phones"/>
            <param name="sip-ip" value="127.0.0.1"/>
            <param name="rtp-ip" value="127.0.0.1"/>
            <param name="sip-port" value="15060"/>
            <param name="codec-prefs" value="PCMA"/>
            <param name="rtp-timer-name" value="soft"/>
            <param name="track-calls" value="false"/>
          </settings>
        </profile>
        <profile name="external">
          <gateways>
            <gateway name="trunk">
              <param name="proxy" value="127.0.0.1:15200"/>
              <param name="register" value="false"/>
            </gateway>
          </gateways>
          <settings>
            <param name="context" value="public"/>
            <param name="sip-ip" value="127.0.0.1"/>
            <param name="rtp-ip" value="127.0.0.1"/>
            <param name="sip-port" value="15080"/>
            <param name="codec-prefs" value="PCMA"/>
            <param name="rtp-timer-name" value="soft"/>
            <param name="track-calls" value="false"/>
          </settings>
        </profile>
      </profiles>
    </configuration>
  </section>

  <section name="directory">
    <domain name="127.0.0.1">
      <users>
        <user id="1001"><variables><variable name="accountcode" value="acme"/></variables></user>
        <user id="1003"/>
        <user id="1021"><variables><variable name="accountcode" value="acme"/></variables></user>
        <user id="1002">
          <params><param name="dial-string" value="sofia/internal/1002@127.0.0.1:15102"/></params>
          <variables><variable name="accountcode" value="globex"/></variables>
        </user>
        <user id="2001">
          <params><param name="dial-string" value="sofia/internal/2001@127.0.0.1:15111"/></params>
          <variables><variable name="accountcode" value="acme"/></variables>
        </user>
        <user id="2002">
          <params><param name="dial-string" value="sofia/internal/2002@127.0.0.1:15112"/></params>
          <variables><variable name="accountcode" value="globex"/></variables>
        </user>
        <user id="2003">
          <params><param name="dial-string" value="sofia/internal/2003@127.0.0.1:15113"/></params>
        </user>
        <user id="2004">
          <params><param name="dial-string" value="sofia/gateway/trunk/0612345678"/></params>
          <variables><variable name="accountcode" value="initech"/></variables>
        </user>
        <user id="2005"><variables><variable name="accountcode" value="hooli"/></variables></user>
      </users>
    </domain>
  </section>

  <section name="dialplan">
    <!-- SIPp does not log in, so its From user stands for that. -->
    <context name="phones">
      <extension name="log-in" continue="true">
        <condition field="${user_name}" expression="^$">
          <action application="set_user" data="${sip_from_user}@127.0.0.1"/>
        </condition>
      </extension>
      <extension name="office">
        <condition field="${sip_from_user}" expression="^200\d$">
          <action application="transfer" data="${destination_number} XML office"/>
        </condition>
      </extension>
      <extension name="asking">
        <condition field="${sip_from_user}" expression="^1021$">
          <action application="transfer" data="${destination_number} XML asking"/>
          <anti-action application="transfer" data="${destination_number} XML straight"/>
        </condition>
      </extension>
    </context>

    <X-PRE-PROCESS cmd="include" data="office.xml"/>

    <context name="public">
      <extension name="to-the-office">
        <condition field="destination_number" expression="^020555([27]\d{3})$">
          <action application="transfer" data="$1 XML office"/>
        </condition>
      </extension>
      <extension name="to-the-office-with-a-code">
        <condition field="destination_number" expression="^020556([27]\d{3})$">
          <action application="set" data="accountcode=acme"/>
          <action application="transfer" data="$1 XML office"/>
        </condition>
      </extension>
      <extension name="freephone">
        <condition field="destination_number" expression="^0800555([27]\d{3})$">
          <action application="transfer" data="$1 XML freephone"/>
        </condition>
      </extension>
      <extension name="to-a-desk">
        <condition field="destination_number" expression="^0205550100$">
          <action application="transfer" data="1002 XML asking"/>
        </condition>
      </extension>
      <extension name="forwarded">
        <condition field="destination_number" expression="^0205550101$">
          <action application="transfer" data="0612345678 XML asking"/>
        </condition>
      </extension>
    </context>

    <context name="straight">
      <extension name="desk">
        <condition field="destination_number" expression="^1002$">
          <action application="bridge" data="user/1002"/>
        </condition>
      </extension>
      <extension name="outside">
        <condition field="destination_number" expression="^(\+?\d+)$">
          <action application="bridge" data="sofia/gateway/trunk/$1|sofia/gateway/trunk/$1"/>
        </condition>
      </extension>
    </context>

    <context name="asking">
      <extension name="desk">
        <condition field="destination_number" expression="^1002$">
          <action application="bridge" data="user/1002"/>
        </condition>
      </extension>
      <extension name="through-a-loopback">
        <condition field="destination_number" expression="^81(\d+)$">
          <action application="bridge" data="loopback/$1/asking"/>
        </condition>
      </extension>
      <extension name="with-no-question">
        <condition field="destination_number" expression="^82(\d+)$">
          <action application="bridge" data="sofia/gateway/trunk/$1"/>
        </condition>
      </extension>
      <X-PRE-PROCESS cmd="include" data="outbound-route.xml"/>
    </context>
  </section>
</document>
