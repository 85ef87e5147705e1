SELECT count() FROM events WHERE timestamp < '2026-02-01'
