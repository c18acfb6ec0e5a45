// Command mproxy is a caching reverse proxy for HLS and DASH.
package main

import (
	"context"
	"errors"
	"fmt"
	"io"
	"os"
	"os/signal"
	"syscall"

	"github.com/spf13/cobra"
	"github.com/spf13/pflag"
)

const (
	exitFailure = 1
	exitUsage   = 2
)

func main() {
	ctx, stop := signal.NotifyContext(context.Background(), os.Interrupt, syscall.SIGTERM)
	context.AfterFunc(ctx, stop) // a second signal ends the process at once
	os.Exit(run(ctx, os.Args[1:], os.Stdout, os.Stderr))
}

// failure marks an error that is not the user's way of calling the command.
type failure struct{ error }

func (f failure) Unwrap() error { return f.error }

// failed marks err, if there is one, as a failure.
func failed(err error) error {
	if err == nil {
		return nil
	}
	return failure{err}
}

func run(ctx context.Context, args []string, stdout, stderr io.Writer) int {
	root := &cobra.Command{
		Use:           "mproxy",
		Short:         "A caching reverse proxy for HLS and DASH",
		Long:          "mproxy is a caching reverse proxy for HLS and DASH.\n\nTry it with \"mproxy demo\", then run \"mproxy serve --origin URL\".",
		Version:       version(),
		SilenceErrors: true,
		SilenceUsage:  true,
	}
	root.AddCommand(serveCommand(args), checkCommand(), statusCommand(), doctorCommand(), explainCommand(), purgeCommand(), warmCommand(), signCommand())
	root.AddCommand(compareCommand(), planCommand(), generateCommand(), modelCommand(), demoCommand(), versionCommand(), manCommand())
	root.SetArgs(args)
	root.SetOut(stdout)
	root.SetErr(stderr)
	root.SetFlagErrorFunc(func(_ *cobra.Command, err error) error {
		var invalid *pflag.InvalidValueError
		if errors.As(err, &invalid) { // pflag would repeat the value, which may be a secret
			return fmt.Errorf("--%s: %w", invalid.GetFlag().Name, invalid.Unwrap())
		}
		return err
	})
	cmd, err := root.ExecuteContextC(ctx)
	switch {
	case err == nil:
		return 0
	case errors.As(err, &failure{}):
		fmt.Fprintln(stderr, "mproxy:", err)
		return exitFailure
	}
	fmt.Fprintf(stderr, "mproxy: %v\nRun \"%s --help\" for usage.\n", err, cmd.CommandPath())
	return exitUsage
}
