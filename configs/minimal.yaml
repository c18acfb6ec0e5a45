# One origin, and a cache sized for a small server. Check it with:
#   mproxy check --config minimal.yaml
origin: https://video.example.com
listen: ":8080"
cache-dir: /var/cache/mproxy
disk-size: 100GiB
memory-size: 1GiB
