# MediaMTX's HLS, at low latency too. It is for streams that anyone may watch.
origin: http://127.0.0.1:8888

rules:
  # MediaMTX marks each rendition's playlist no-cache, though it is the same for all viewers.
  # A player's first request gets one that is at most about two parts old.
  - name: live-playlists
    match: {path: "*_stream.m3u8"}
    lifetime: 400ms
  # A blocking reload names the part that it waits for, so its answer is good for a viewer who is late.
  - name: blocking-reloads
    match: {path: "*_stream.m3u8", query: {_HLS_msn: "*"}}
    lifetime: 3s

# Live parts and segments are wanted for seconds, so memory holds them.
memory-size: 512MiB
disk-size: 0
