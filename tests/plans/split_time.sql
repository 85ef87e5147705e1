-- rules: split
SELECT * FROM events WHERE timestamp >= '2026-01-01' AND timestamp < '2026-03-01' ORDER BY timestamp DESC LIMIT 3
