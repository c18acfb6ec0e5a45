package main

import (
	"github.com/spf13/cobra"
	"github.com/spf13/pflag"

	"mproxy/internal/service/config"
	"mproxy/internal/service/daemon"
)

// serveCommand needs the raw arguments, to read them again with the file on a reload.
func serveCommand(args []string) *cobra.Command {
	cmd := &cobra.Command{
		Use:   "serve",
		Short: "Run the proxy in front of an origin",
		Long: "Serve runs the proxy until SIGTERM or SIGINT. SIGHUP reloads the origins, rules, tokens and secrets, the log level,\n" +
			"the disks' budgets and certificates, and reopens the access log. SIGUSR2 hands the listeners and the\n" +
			"cache to a new process, with the binary and all the settings as they then are.\n\n" +
			"Each setting is a flag, an MPROXY_* variable and a key in the --config file, in that order of\n" +
			"precedence: --disk-size, MPROXY_DISK_SIZE, disk-size. Rules and several origins need the file.",
		Example: "  mproxy serve --origin https://video.example.com\n" +
			"  mproxy serve --origin http://10.0.0.5 --cache-dir /var/cache/mproxy --disk-size 500GiB --disk-bandwidth 200MB/s",
		Args: cobra.NoArgs,
		RunE: func(cmd *cobra.Command, _ []string) error {
			load := func() (*daemon.Setup, error) {
				s := &daemon.Setup{Flags: pflag.NewFlagSet("", pflag.ContinueOnError)}
				s.Settings.Flags(s.Flags)
				err := s.Flags.Parse(args)
				if err == nil {
					err = s.Load(s.Flags)
				}
				if err == nil {
					s.Options, err = s.Proxy()
				}
				return s, err
			}
			first, err := load()
			if err != nil {
				return err
			}
			return failed(daemon.Run(cmd.Context(), first, load, version()))
		},
	}
	new(config.Settings).Flags(cmd.Flags())
	return cmd
}
