-- A group spans windows, so states are stored and merged.
SELECT country, count(DISTINCT person_id), quantileTiming(0.9)(duration_ms) FROM events
WHERE timestamp >= '2026-02-01 05:30:00' AND timestamp < '2026-03-01 05:30:00'
GROUP BY 1 WITH TOTALS ORDER BY sum(revenue) DESC LIMIT 3
