-- Each day lies within one window, so finished values are stored.
SELECT toStartOfDay(timestamp) AS day, uniqExact(person_id) FROM events
WHERE event = '$pageview' AND timestamp >= '2026-02-01 05:30:00' AND timestamp < '2026-03-01 05:30:00'
GROUP BY day HAVING count() > 10 ORDER BY day
