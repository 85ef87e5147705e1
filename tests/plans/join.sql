-- rules: join
SELECT count() FROM events AS e JOIN teams AS t ON e.team_id = t.id WHERE e.country = 'DE'
