-- rules: route
SELECT toStartOfMinute(ts) AS minute, count() FROM requests GROUP BY minute
