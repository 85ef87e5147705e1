-- rules: translate
SELECT tags['region'], tags['release'] = '1.2' FROM requests
WHERE tags['release'] IN ('1.1', '1.2') AND tags['user'] = 'ann' AND tags['host'] = ''
