-- rules: split
SELECT * FROM events WHERE country = 'DE' ORDER BY revenue DESC LIMIT 20
