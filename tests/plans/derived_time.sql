-- The bounds are on a column that the rule derives from time.
SELECT service, k, sum(bytes) FROM requests ARRAY JOIN tags.key AS k
WHERE date BETWEEN '2026-02-01' AND '2026-02-07' GROUP BY service, k
