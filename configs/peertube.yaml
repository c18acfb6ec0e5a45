# PeerTube's video files. Have its nginx send /static/web-videos/, /static/streaming-playlists/
# and /static/redundancy/ here, and all else to PeerTube as before.
#
# PeerTube marks each file max-age=0, so it is asked before each reuse, and checks a private
# video's token or password itself. Do not override that lifetime.
#
# With object storage, players go straight to the bucket. To cache that, put a proxy with
# the bucket as its origin on another host name, and give that name as PeerTube's base_url.
origins:
  - url: http://127.0.0.1:9000
    prefix: /static
    host-header: tube.example.com

listen: 127.0.0.1:8080
trusted-proxies: [127.0.0.1]
# Other instances' pages play these files too.
cors-origins: "*"

cache-dir: /var/cache/mproxy
disk-size: 200GiB
