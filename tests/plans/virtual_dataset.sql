-- The subquery's projection and filter are folded in.
SELECT browser, count()
FROM (SELECT timestamp AS at, JSONExtractString(properties, '$browser') AS browser FROM events WHERE team_id = 2) AS v
WHERE v.at >= '2026-02-01' AND v.at < '2026-02-08' GROUP BY ALL
