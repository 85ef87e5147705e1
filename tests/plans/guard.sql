-- rules: guard
SELECT 1 AS team_id, count() FROM events WHERE team_id = 1 AND timestamp >= now() - 3600
