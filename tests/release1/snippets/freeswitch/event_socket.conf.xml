<!--
  Goes in autoload_configs/. The password gives full control of the switch and travels in the clear, so
  change it, and keep the port on loopback or a private network.

  For rater on another machine, set listen-ip to this machine's private address, and apply-inbound-acl to a
  list in acl.conf.xml that allows rater's address and 127.0.0.1.
-->
<configuration name="event_socket.conf" description="Event Socket for rater">
  <settings>
    <param name="listen-ip" value="127.0.0.1"/>
    <param name="listen-port" value="8021"/>
    <param name="password" value="CHANGE-ME"/>
    <param name="apply-inbound-acl" value="loopback.auto"/>
    <param name="nat-map" value="false"/>
  </settings>
</configuration>
