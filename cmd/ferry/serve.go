package main

import (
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

// drainTime is how long HTTP requests get to finish after the node has been told to stop.
const drainTime = 20 * time.Second

// failedDrainTime is how long the commands that are using a failed node get to end.
const failedDrainTime = 2 * time.Second

const serveHelp = `Run this site's node, which serves data to other members and carries out jobs

The command prints a line that starts with "ready" once it accepts other commands, and it logs to
standard error. It runs until it gets SIGINT or SIGTERM. SIGHUP makes it read ferry.toml again.`

func (a *app) serveCommand() *cobra.Command {
	var o node.Options
	var level slog.Level
	format := "text"
	c := command("serve", serveHelp, func(ctx context.Context, _ []string) error {
		o.Home = a.home
		options := &slog.HandlerOptions{Level: level}
		if format == "json" {
			o.Logger = slog.New(slog.NewJSONHandler(a.stderr, options))
		} else {
			o.Logger = slog.New(slog.NewTextHandler(a.stderr, options))
		}
		return a.serve(ctx, o)
	})

	setLevel := func(text string) error { return level.UnmarshalText([]byte(text)) }
	setFormat := func(text string) error {
		format = strings.ToLower(text)
		if format != "text" && format != "json" {
			return errors.New("it must be text or json")
		}
		return nil
	}

	flags := c.Flags()
	flags.SortFlags = false
	flags.StringVar(&o.Listen, "listen", "", "listen for other members on `ADDR`, instead of the address in ferry.toml")
	flags.StringVar(&o.Web.Listen, "http", "",
		"open an HTTP port on `ADDR`, such as 127.0.0.1:8080, for the gateway, dashboard, API and metrics")
	flags.Var(pathFlag(&o.Web.Cert), "tls-cert",
		"use TLS on the HTTP port, with the certificate chain in this PEM file")
	flags.Var(pathFlag(&o.Web.Key), "tls-key", "read the TLS certificate's private key from this PEM file")
	flags.BoolVar(&o.Web.Plain, "plain-http", false, "allow an HTTP port without TLS on an address other than loopback")
	flags.Var(setter{"LEVEL", setLevel}, "log",
		"log at this level and above: debug, info, warn or error (default info)")
	flags.Var(setter{"FORMAT", setFormat}, "log-format", "write the log as text or as json (default text)")
	return c
}

// serve runs the node until ctx ends. If the node's database fails, serve closes the node and opens it again, because
// opening is what replaces a damaged database.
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

		// The commands that are using the node get a moment to learn why it has failed.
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

// readyLine returns the line that tells scripts and users that the daemon accepts commands.
func readyLine(status node.Status) string {
	ready := fmt.Sprintf("ready: %s at %s", status.Name, describeAddresses(status))
	if status.Gateway != "" {
		ready += "; HTTP at " + status.Gateway
	}
	return ready
}

// reloadOnHangups reloads the node's settings at each SIGHUP. It returns when ctx has ended or the node has failed.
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
			log.Error("cannot reload; the previous settings stay in use", "reason", err)
		} else {
			log.Info("reloaded", "need_restart", strings.Join(r.Restart, ","))
		}
	}
}

// reopenForServing opens the node again after a failure. If the disk is full, it keeps trying until there is room.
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

// openForServing opens the node. If a short command is running a node of its own on the home, it waits for that command
// to end. If another daemon is running, it fails.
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

const reloadHelp = `Make the running node read ferry.toml again

The node also reads the certificates and other files that ferry.toml names. If any of the files has an
error, the node keeps its previous settings.`

func (a *app) reloadCommand() *cobra.Command {
	return a.remote("reload", reloadHelp, func(ctx context.Context, c *client, _ []string) error {
		if !c.serving(ctx) {
			return errors.New("no node is serving; `ferry serve` reads ferry.toml when it starts")
		}
		r, err := post[node.Reloaded](ctx, c, "/v1/reload", struct{}{})
		if err != nil {
			return err
		}

		if err := result(a, r, "Reloaded."); err != nil {
			return err
		}
		if len(r.Restart) > 0 {
			return partialError{fmt.Errorf("it takes a restart to change %s", strings.Join(r.Restart, ", "))}
		}
		return nil
	})
}
