package rig

import (
	"fmt"
	"os"
	"path/filepath"
)

// Mproxy runs "mproxy serve" with its cache in dir. Later flags override the defaults.
func Mproxy(binary, dir, origin string, flags ...string) (*Process, error) {
	address := FreeAddress()
	args := []string{"serve", "--origin", origin, "--listen", address, "--cache-dir", filepath.Join(dir, "cache")}
	return Start(Command(binary, append(args, flags...)...), dir, address)
}

// Nginx runs nginx in dir, with directives for its http and server blocks.
func Nginx(dir, http, server string) (*Process, error) {
	address, user := FreeAddress(), ""
	if os.Geteuid() == 0 {
		user = "user root;" // or its workers could not enter dir
	}
	config := fmt.Sprintf(`%s daemon off; pid nginx.pid; error_log stderr; worker_processes auto; worker_rlimit_nofile 19000;
events { worker_connections 16000; }
http {
	access_log off; sendfile on; tcp_nopush on; keepalive_requests 100000000;
	client_body_temp_path temp; proxy_temp_path temp; fastcgi_temp_path temp; uwsgi_temp_path temp; scgi_temp_path temp;
	types { application/vnd.apple.mpegurl m3u8; application/dash+xml mpd; video/mp2t ts; video/mp4 mp4 m4s; text/html html; text/javascript js; }
	default_type application/octet-stream;
	%s
	server { listen %s reuseport backlog=4096; %s }
}`, user, http, address, server)
	path := filepath.Join(dir, "nginx.conf")
	if err := os.WriteFile(path, []byte(config), 0o600); err != nil {
		return nil, err
	}
	return Start(Command("nginx", "-p", dir, "-c", path, "-e", "stderr"), dir, address)
}

// NginxCache runs nginx as a cache of the given size, with more directives for its location.
func NginxCache(dir, originAddress string, size int64, more string) (*Process, error) {
	return Nginx(dir,
		fmt.Sprintf(`proxy_cache_path cache levels=1:2 keys_zone=video:64m max_size=%d inactive=1d use_temp_path=off
			manager_sleep=10ms manager_files=1000;
			open_file_cache max=1000; upstream origin { server %s; keepalive 64; }`, size, originAddress),
		`location / { proxy_pass http://origin; proxy_http_version 1.1; proxy_set_header Connection "";
			proxy_cache video; proxy_cache_valid 200 1d; proxy_cache_lock on; `+more+` }`)
}
