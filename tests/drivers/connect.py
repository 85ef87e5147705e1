"""Uses clickhouse-connect through the proxy and directly: connect.py PROXY_PORT DIRECT_PORT DATABASE."""

import sys
from datetime import datetime, timedelta

import clickhouse_connect
from clickhouse_connect.driver.exceptions import DatabaseError
from clickhouse_connect.driver.external import ExternalData

SQL = """SELECT toDate(ts) AS day, sum(n), uniqExact(n) FROM visits
WHERE ts >= {start:DateTime} AND ts < '2026-02-01' AND page != {page:String} GROUP BY day ORDER BY day"""

proxy, direct = (
    clickhouse_connect.get_client(host="127.0.0.1", port=int(port), database=sys.argv[3], compress="lz4")
    for port in sys.argv[1:3]
)
start = datetime(2026, 1, 1)
proxy.insert("visits", [(start + timedelta(hours=n), f"page {n % 3}", n) for n in range(500)])
assert direct.command("SELECT count() FROM visits") == 500

# A long parameter moves the query into a multipart body.
for page in ("page 1", "x" * 5000):
    parameters = {"start": start, "page": page}
    want = direct.query(SQL, parameters)
    assert len(want.result_rows) == 21
    for _ in range(2):
        got = proxy.query(SQL, parameters)
        assert (got.column_names, got.result_rows) == (want.column_names, want.result_rows)

proxy.command("SET max_block_size = 1234")
assert proxy.command("SELECT getSetting('max_block_size')") == 1234

extra = ExternalData(file_name="extra", data=b"1\n2\n", fmt="TSV", structure="n UInt32")
assert proxy.query("SELECT count() FROM visits WHERE n IN extra", external_data=extra).first_row == (2,)

try:
    proxy.query("SELECT nobody FROM visits")
except DatabaseError as error:
    assert "UNKNOWN_IDENTIFIER" in str(error), error
else:
    raise AssertionError("the error was lost")
