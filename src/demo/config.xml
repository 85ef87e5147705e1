<!-- A throwaway ClickHouse on loopback, for the demo and the tests. Paths are relative to its folder. -->
<clickhouse>
    <listen_host>127.0.0.1</listen_host>
    <http_port from_env="HTTP_PORT"/>
    <tcp_port from_env="TCP_PORT"/>
    <users_config>users.xml</users_config>
    <query_log>
        <database>system</database>
        <table>query_log</table>
    </query_log>
</clickhouse>
