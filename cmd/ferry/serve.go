package main

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"log/slog"
	"os"
	"os/signal"
	"strings"
	"syscall"
	"time"

	"github.com/spf13/cobra"

	"github.com/ferrymesh/ferry/internal/disk"
	"github.com/ferrymesh/ferry/internal/wake"
	"github.com/ferrymesh/ferry/node"
)

// drainTime is how long HTTP requests get to finish once the node is told to stop.
const drainTime = 20 * time.Second

// failedDrainTime is how long commands get to end once the node has failed.
const failedDrainTime = 2 * time.Second

func (a *app) serveCommand() *cobra.Command {
	var o node.Options
	var level slog.Level
	format := "text"
	c := command("serve", "Run this site until SIGINT or SIGTERM\n\n"+
		"It prints a line starting with \"ready\" once it takes commands, and logs to standard error.\nSIGHUP has it read ferry.toml again.", func(ctx context.Context, _ []string) error {
		options := &slog.HandlerOptions{Level: level}
		o.Home, o.Logger = a.home, slog.New(slog.NewTextHandler(a.stderr, options))
		if format == "json" {
			o.Logger = slog.New(slog.NewJSONHandler(a.stderr, options))
		}
		return a.serve(ctx, o)
	})
	flags := c.Flags()
	flags.SortFlags = false
	flags.StringVar(&o.Listen, "listen", "", "`ADDR` to serve on this time, instead of that in ferry.toml")
	flags.StringVar(&o.Web.Listen, "http", "", "`ADDR` for the gateway, the dashboard, the API and metrics, such as 127.0.0.1:8080")
	flags.Var(pathFlag(&o.Web.Cert), "tls-cert", "that port's certificate and its chain, in PEM form")
	flags.Var(pathFlag(&o.Web.Key), "tls-key", "the certificate's key")
	flags.BoolVar(&o.Web.Plain, "plain-http", false, "allow that port beyond loopback without TLS")
	flags.Var(setter{"LEVEL", func(text string) error { return level.UnmarshalText([]byte(text)) }}, "log", "debug, info (the default), warn or error")
	flags.Var(setter{"FORMAT", func(text string) error {
		format = strings.ToLower(text)
		if format != "text" && format != "json" {
			return errors.New("it must be text or json")
		}
		return nil
	}}, "log-format", "text (the default) or json")
	return c
}

// serve runs the node until ctx ends. A node whose database fails is opened again, which replaces a damaged database.
func (a *app) serve(ctx context.Context, o node.Options) error {
	hangups := make(chan os.Signal, 1)
	signal.Notify(hangups, syscall.SIGHUP)

	n, err := a.openForServing(ctx, o)
	if err != nil {
		return err
	}

	for failures := 0; ; failures++ {
		socket, err := openSocket(a.home, n)
		if err != nil {
			return err
		}

		status := n.Status()
		for _, warning := range status.Warnings {
			o.Logger.Warn(warning)
		}
		if failures == 0 {
			fmt.Fprintln(a.stdout, readyLine(status))
		} else {
			o.Logger.Info("serving again")
		}

		reloadOnHangups(ctx, n, hangups, o.Logger)
		if n.Failure() == nil {
			draining, cancel := context.WithTimeout(context.WithoutCancel(ctx), drainTime)
			n.Drain(draining)
			cancel()
			return socket.close()
		}

		// The commands that use the node get a moment to learn why it has failed.
		draining, cancel := context.WithTimeout(ctx, failedDrainTime)
		socket.drain(draining, func() {})
		cancel()
		failure := socket.close()

		if !wake.Sleep(ctx, min(time.Duration(failures)*time.Second, time.Minute)) {
			return failure
		}
		n, err = a.reopenForServing(ctx, o)
		if err != nil {
			return err
		}
	}
}

func readyLine(status node.Status) string {
	ready := fmt.Sprintf("ready: %s at %s", status.Name, describeAddresses(status))
	if status.Gateway != "" {
		ready += "; HTTP at " + status.Gateway
	}
	return ready
}

// reloadOnHangups returns when ctx has ended or the node has failed.
func reloadOnHangups(ctx context.Context, n *node.Node, hangups <-chan os.Signal, log *slog.Logger) {
	for {
		select {
		case <-ctx.Done():
			return
		case <-n.Failed():
			return
		case <-hangups:
		}

		if r, err := n.Reload(ctx); err != nil {
			log.Error("cannot reload, and goes on as before", "reason", err)
		} else {
			log.Info("reloaded", "need_restart", strings.Join(r.Restart, ","))
		}
	}
}

// reopenForServing is openForServing for a server that has run already. A full disk only makes it wait.
func (a *app) reopenForServing(ctx context.Context, o node.Options) (*node.Node, error) {
	for tries := 1; ; tries++ {
		n, err := a.openForServing(ctx, o)
		if !disk.IsFull(err) {
			return n, err
		}

		o.Logger.Error("cannot start again until there is room", "reason", err)
		if !wake.Sleep(ctx, wake.Backoff(tries, time.Minute)) {
			return nil, err
		}
	}
}

// openForServing waits for a command that is running a node of its own, but not for another server.
func (a *app) openForServing(ctx context.Context, options node.Options) (*node.Node, error) {
	c := a.newClient()
	defer c.http.CloseIdleConnections()
	for tries := 0; ; tries++ {
		n, err := node.Open(options)
		if !errors.Is(err, node.ErrBusy) {
			return n, err
		}
		if c.serving(ctx) {
			return nil, fmt.Errorf("another ferry is serving %s already", a.home)
		}
		if tries == 20 {
			a.note("waiting for the process that has %s", a.home)
		}
		if !wake.Sleep(ctx, 100*time.Millisecond) {
			return nil, err
		}
	}
}

func (a *app) reloadCommand() *cobra.Command {
	return a.remote("reload", "Have the running node read ferry.toml again, with the certificates and maps that it names\n\n"+
		"If anything is wrong with those, nothing changes.", func(ctx context.Context, c *client, _ []string) error {
		if !c.serving(ctx) {
			return errors.New("no node is serving; `ferry serve` reads ferry.toml when it starts")
		}
		r, err := post[node.Reloaded](ctx, c, "/v1/reload", struct{}{})
		if err != nil {
			return err
		} else if len(r.Restart) > 0 {
			return cmp.Or(result(a, r, "Reloaded."), error(partialError{fmt.Errorf("it takes a restart to change %s", strings.Join(r.Restart, ", "))}))
		}
		return result(a, r, "Reloaded.")
	})
}
