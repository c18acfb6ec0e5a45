# Jellyfin's streams. Have your front proxy send /Videos/ and /videos/ here, and all else
# to Jellyfin as before.
origin: http://127.0.0.1:8096

# Direct play is shared among users. A transcode has its PlaySessionId, and stays that session's own.
ignore-query: [api_key, ApiKey, deviceId, DeviceId]
# A hit does not reach Jellyfin, so ask it whether the key is a user's. This does not check
# the user's libraries.
auth-request: http://127.0.0.1:8096/Users/Me
auth-request-from: [query:api_key, query:ApiKey, header:Authorization, header:X-Emby-Authorization, header:X-Emby-Token, header:X-MediaBrowser-Token]
# Jellyfin checks the key again on a miss. What is fetched with Authorization is not stored.
auth-request-forward: true
# Jellyfin lists a subtitle's fonts with no key, and serves them to anyone.
auth-request-except: '(?i)/videos/[0-9a-f-]+/[0-9a-f-]+/attachments/[0-9]+'

listen: 127.0.0.1:8080
trusted-proxies: [127.0.0.1]

cache-dir: /var/cache/mproxy
disk-size: 200GiB
