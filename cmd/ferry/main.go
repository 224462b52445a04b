// Command ferry keeps datasets replicated across the sites of a mesh.
package main

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"io"
	"os"
	"os/signal"
	"path/filepath"
	"runtime/debug"
	"strings"
	"syscall"

	"github.com/adrg/xdg"
	"github.com/spf13/cobra"

	"github.com/ferrymesh/ferry/internal/build"
	"github.com/ferrymesh/ferry/internal/text"
	"github.com/ferrymesh/ferry/node"
)

// Exit statuses.
const (
	exitDone = iota
	exitFailed
	exitUsage
	exitPartly
)

// A partly is the error of a command that did some of its work.
type partialError struct{ error }

// A failure is an error from running a command, as opposed to one from reading its arguments.
type commandError struct {
	operation string
	error
}

func (f commandError) Unwrap() error { return f.error }

// An app is one run of the command.
type app struct {
	home           string
	json           bool
	stdout, stderr io.Writer
}

// gcPercent is half the default, since most of the heap is caches and buffers, which the collector need not scan.
const gcPercent = 50

func main() {
	if os.Getenv("GOGC") == "" {
		debug.SetGCPercent(gcPercent)
	}
	ctx, stop := signal.NotifyContext(context.Background(), os.Interrupt, syscall.SIGTERM)
	context.AfterFunc(ctx, stop) // a second signal ends the process at once
	a := &app{stdout: os.Stdout, stderr: os.Stderr}
	command, err := a.commands().ExecuteContextC(ctx)
	os.Exit(a.reportError(ctx, command, err))
}

// conclude is the one place that turns errors into messages and exit statuses.
func (a *app) reportError(ctx context.Context, command *cobra.Command, err error) int {
	if err == nil {
		return exitDone
	}
	failed, ran := errors.AsType[commandError](err)
	if !ran {
		fmt.Fprintln(a.stderr, "ferry:", strings.TrimSpace(err.Error()))
		if !command.HasSubCommands() {
			fmt.Fprintln(a.stderr, "Usage:", strings.TrimSuffix(command.UseLine(), " [flags]"))
		}
		fmt.Fprintf(a.stderr, "Run `%s --help` for more.\n", command.CommandPath())
		return exitUsage
	}
	if ctx.Err() != nil && (errors.Is(err, errNodeGone) || errors.Is(err, context.Canceled)) {
		err = errors.New("interrupted; nothing is lost, and it is safe to run again")
	}
	for line := range strings.SplitSeq(err.Error(), "\n") {
		fmt.Fprintf(a.stderr, "ferry: %s: %s\n", text.Show(failed.operation), text.ShowMessage(line))
	}
	switch {
	case errors.As(err, new(partialError)):
		return exitPartly
	case errors.Is(err, node.ErrInvalid):
		return exitUsage
	default:
		return exitFailed
	}
}

func (a *app) findHome() (err error) {
	a.home, err = filepath.Abs(cmp.Or(a.home, filepath.Join(xdg.StateHome, "ferry")))
	return err
}

// habits are the words that other tools have for some commands.
var commandSynonyms = map[string][]string{
	"get": {"pull", "download", "fetch", "copy", "cp"}, "publish": {"push", "upload", "put", "add"}, "ls": {"list", "search"},
	"serve": {"start", "run", "daemon", "dashboard", "gateway"}, "drop": {"rm", "delete"}, "replicate": {"transfer", "sync"},
}

func (a *app) commands() *cobra.Command {
	cobra.EnableCommandSorting = false
	root := &cobra.Command{
		Use:   "ferry",
		Short: "Keep datasets replicated across sites, with no central service",
		Long: "ferry keeps datasets replicated across sites, with no central service.\n\n" +
			"Try `ferry demo`. To begin for real, run `ferry init` and `ferry serve` at one site,\n" +
			"and `ferry join` at the others, with a token from `ferry invite`.",
		SilenceErrors:     true,
		SilenceUsage:      true,
		PersistentPreRunE: func(*cobra.Command, []string) error { return a.findHome() },
		Version:           build.Version(),
	}
	root.PersistentFlags().StringVar(&a.home, "home", os.Getenv("FERRY_HOME"), "`DIR` with the key, ferry.toml and database (or FERRY_HOME; default ~/.local/state/ferry)")
	root.PersistentFlags().BoolVar(&a.json, "json", false, "print one JSON object, or one a line for lists")
	group := func(title string, commands ...*cobra.Command) {
		root.AddGroup(&cobra.Group{ID: title, Title: title + ":"})
		for _, command := range commands {
			command.GroupID, command.SuggestFor = title, commandSynonyms[command.Name()]
			root.AddCommand(command)
		}
	}
	group("Start", a.demoCommand(), a.initCommand(), a.joinCommand(), a.serveCommand(), a.statusCommand())
	group("Data", a.publishCommand(), a.lsCommand(), a.filesCommand(), a.locateCommand(), a.getCommand(), a.catCommand(), a.mountCommand(), a.tokenCommand())
	group("Producing", a.registerCommand(), a.registeredCommand(), a.releaseCommand(), a.attrCommand(), a.withdrawCommand(), a.closeCommand(), a.mendCommand())
	group("Versions", a.logCommand(), a.diffCommand(), a.conflictsCommand(), a.voidedCommand(), a.recoverCommand())
	group("Replicas", a.replicateCommand(), a.subscribeCommand(), a.unsubscribeCommand(), a.adoptCommand(), a.asideCommand(), a.verifyCommand(), a.dropCommand(), a.jobCommand(), a.whyCommand())
	group("Policy", a.ruleCommand(), a.readersCommand(), a.cleanCommand(), a.destroyCommand(), a.retireCommand())
	group("Mesh", a.inviteCommand(), a.sitesCommand(), a.pingCommand(), a.grantCommand(), a.revokeCommand(), a.linkCommand(), a.settingsCommand(), a.transfersCommand())
	group("Upkeep", a.doctorCommand(), a.reloadCommand(), a.backupCommand(), a.restoreCommand(), a.versionCommand())
	group("Research", a.simCommand())
	root.AddCommand(manualCommand(root))
	return root
}
