# Jellyfin's streams. Have your front proxy send /Videos/ and /videos/ here, and all else
# to Jellyfin as before.
origin: http://127.0.0.1:8096

# Direct play is shared among users. A transcode has its PlaySessionId, and stays that session's own.
ignore-query: [api_key, ApiKey, deviceId, DeviceId]
# A hit does not reach Jellyfin, so ask it whether the key is a user's. This does not check
# the user's libraries, and refuses a client that sends its key only in a header.
auth-request: http://127.0.0.1:8096/Users/Me
auth-request-from: [query:api_key, query:ApiKey]

listen: 127.0.0.1:8080
trusted-proxies: [127.0.0.1]

cache-dir: /var/cache/mproxy
disk-size: 200GiB
