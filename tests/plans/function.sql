-- rules: function
SELECT time, apdex(latency, 50 + 25) AS score, failure_rate() FROM requests GROUP BY time
