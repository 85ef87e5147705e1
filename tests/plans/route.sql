-- rules: route
SELECT toDate(ts) AS day, count(), sum(bytes) FROM requests
WHERE service = 'api' GROUP BY day
