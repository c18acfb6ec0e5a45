package main

import (
	"context"
	"errors"
	"fmt"
	"log/slog"
	"net"
	"os"

	"github.com/spf13/cobra"

	"mproxy/internal/config"
	"mproxy/internal/units"
	"mproxy/proxy"
)

func serveCommand() *cobra.Command {
	var settings config.Settings
	cmd := &cobra.Command{
		Use:   "serve",
		Short: "Run the proxy in front of an origin",
		Long: "Serve runs the proxy until SIGTERM or SIGINT.\n\n" +
			"Each setting is a flag, an MPROXY_* variable and a key in the --config file, in that order of\n" +
			"precedence: --disk-size, MPROXY_DISK_SIZE, disk-size. Several origins need the file.",
		Example: "  mproxy serve --origin https://video.example.com\n" +
			"  mproxy serve --origin http://10.0.0.5 --cache-dir /var/cache/mproxy --disk-size 500GiB --disk-bandwidth 200MB/s",
		Args: cobra.NoArgs,
		RunE: func(cmd *cobra.Command, _ []string) error {
			if err := settings.Load(cmd.Flags()); err != nil {
				return err
			}
			opts, err := settings.Proxy()
			if err != nil {
				return err
			}
			return failed(serve(cmd.Context(), &settings, opts))
		},
	}
	settings.Flags(cmd.Flags())
	return cmd
}

func serve(ctx context.Context, s *config.Settings, opts proxy.Options) error {
	log := s.Logger()
	opts.Logger = log
	slog.SetDefault(log) // for what libraries print
	if s.AccessLog == "-" {
		opts.AccessLog = os.Stdout
	} else if s.AccessLog != "" {
		f, err := os.OpenFile(s.AccessLog, os.O_WRONLY|os.O_CREATE|os.O_APPEND, 0o640)
		if err != nil {
			return fmt.Errorf("access-log: %w", err)
		}
		defer f.Close()
		opts.AccessLog = f
	}
	p, err := proxy.New(opts)
	if err != nil {
		return err
	}
	ln, err := net.Listen("tcp", s.Listen)
	if err == nil {
		log.Info("serving", "listen", ln.Addr().String(), "policy", s.Policy, "disk", units.Size(s.DiskSize), "memory", units.Size(s.MemorySize))
		stopped := make(chan error, 1)
		go func() { stopped <- p.Serve(ln) }()
		select {
		case err = <-stopped:
		case <-ctx.Done():
			log.Info("shutting down")
		}
	}
	grace, cancel := context.WithTimeout(context.WithoutCancel(ctx), s.ShutdownTimeout)
	defer cancel()
	return errors.Join(err, p.Shutdown(grace))
}
