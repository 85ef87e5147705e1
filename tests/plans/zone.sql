-- Windows follow the bucket's zone across its clock change.
SELECT toDate(timestamp, 'America/New_York') AS day, count() FROM events
WHERE day BETWEEN '2026-03-05' AND '2026-03-10' GROUP BY day
