-- A day written as text is a bucket too.
SELECT formatDateTime(timestamp, '%Y-%m-%d', 'Europe/Berlin') AS day, uniqExact(person_id)
FROM events
WHERE timestamp >= '2026-02-01 05:30:00' AND timestamp < '2026-02-08 05:30:00'
GROUP BY day
