-- Only the CTE is rewritten.
WITH exposures AS (
    SELECT person_id, min(timestamp) AS first_seen FROM events
    WHERE event = 'signup' AND timestamp >= '2026-02-01 05:30:00' AND timestamp < '2026-03-01 05:30:00' GROUP BY person_id
)
SELECT toDate(first_seen) AS day, count() FROM exposures GROUP BY day
