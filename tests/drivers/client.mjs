// Uses @clickhouse/client through the proxy and directly: node client.mjs PROXY_PORT DIRECT_PORT DATABASE

import assert from "node:assert/strict";
import process from "node:process";
import { createClient } from "@clickhouse/client";

const [proxy, direct] = process.argv.slice(2, 4).map((port) =>
  createClient({
    url: `http://127.0.0.1:${port}`,
    database: process.argv[4],
    compression: { request: true, response: true },
  }),
);
assert.ok((await proxy.ping()).success);

const start = Date.UTC(2026, 0, 1) / 1000;
const values = Array.from({ length: 500 }, (_, n) => ({ ts: start + n * 3600, page: `page ${n % 3}`, n }));
await proxy.insert({ table: "visits", values, format: "JSONEachRow" });

const query = {
  query: `SELECT toDate(ts) AS day, sum(n), uniqExact(n) FROM visits
    WHERE ts >= {start:DateTime} AND ts < '2026-02-01' AND page != {page:String} GROUP BY day ORDER BY day;`,
  query_params: { start: new Date(start * 1000), page: "page 1" },
};
const want = await (await direct.query(query)).json();
assert.equal(want.data.length, 21);
for (const outcome of ["fill", "hit"]) {
  const result = await proxy.query(query);
  const got = await result.json();
  assert.deepEqual([got.meta, got.data], [want.meta, want.data]);
  assert.equal(result.response_headers["x-preagg"], outcome);
}

await assert.rejects(proxy.query({ query: "SELECT nobody FROM visits" }), { type: "UNKNOWN_IDENTIFIER" });

await Promise.all([proxy.close(), direct.close()]);
