// Command ferry keeps datasets replicated across the sites of a mesh.
//
// The command is a thin client of the API of package node: it parses flags, makes a call, and prints the result. The
// call goes over the Unix socket in the member's home. If `ferry serve` is running there, that daemon answers.
// Otherwise the command starts a node in its own process, for as long as it needs one (client.go, socket.go).
//
// app.commands lists every command. Most commands are made with app.remote (command.go), take their flags from
// flags.go, and print with result or table (print.go). A command returns an error, and app.reportError turns that
// error into a message and an exit status.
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

// These are the exit statuses.
const (
	exitDone   = iota // The command did what was asked.
	exitFailed        // The command failed.
	exitUsage         // The command line was wrong.
	exitPartly        // The command did only part of what was asked.
)

// A partialError is the error of a command that did some of its work, but not all.
type partialError struct{ error }

// A commandError is an error from running a command, as opposed to an error from parsing its command line.
type commandError struct {
	// operation names the command and its subject; see describeOperation.
	operation string
	error
}

func (e commandError) Unwrap() error { return e.error }

// An app holds the state that all commands share: the global flags, and where output goes.
type app struct {
	home           string
	json           bool
	stdout, stderr io.Writer
}

// gcPercent is half of Go's default, to save memory. The extra collections are cheap, because most of the heap is
// caches and buffers that contain no pointers to scan.
const gcPercent = 50

func main() {
	if os.Getenv("GOGC") == "" {
		debug.SetGCPercent(gcPercent)
	}

	ctx, stop := signal.NotifyContext(context.Background(), os.Interrupt, syscall.SIGTERM)
	context.AfterFunc(ctx, stop) // After the first signal, a second signal ends the process at once.

	a := &app{stdout: os.Stdout, stderr: os.Stderr}
	command, err := a.commands().ExecuteContextC(ctx)
	os.Exit(a.reportError(ctx, command, err))
}

// reportError prints a command's error, if there is one, and returns the exit status. No other code chooses a status.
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

// findHome makes a.home an absolute path. If the user has named no home, it uses the default home.
func (a *app) findHome() (err error) {
	a.home, err = filepath.Abs(cmp.Or(a.home, filepath.Join(xdg.StateHome, "ferry")))
	return err
}

// commandSynonyms has the words that other tools use for some commands. Typing such a word suggests the command.
var commandSynonyms = map[string][]string{
	"get":       {"pull", "download", "fetch", "copy", "cp"},
	"publish":   {"push", "upload", "put", "add"},
	"ls":        {"list", "search"},
	"serve":     {"start", "run", "daemon", "dashboard", "gateway"},
	"drop":      {"rm", "delete"},
	"replicate": {"transfer", "sync"},
}

const rootHelp = `ferry keeps datasets replicated across sites, with no central service.

To see it work on this machine, run "ferry demo". To set up a real mesh of sites, run "ferry init" and
"ferry serve" at the first site. Then run "ferry invite" there, and "ferry join" at each other site.`

// commands returns the root command, with all other commands below it.
func (a *app) commands() *cobra.Command {
	cobra.EnableCommandSorting = false
	root := &cobra.Command{
		Use:               "ferry",
		Short:             "Keep datasets replicated across sites, with no central service",
		Long:              rootHelp,
		SilenceErrors:     true,
		SilenceUsage:      true,
		PersistentPreRunE: func(*cobra.Command, []string) error { return a.findHome() },
		Version:           build.Version(),
	}
	root.PersistentFlags().StringVar(&a.home, "home", os.Getenv("FERRY_HOME"),
		"act as the member whose key, settings and database are in `DIR`\n"+
			"(default: the variable FERRY_HOME, or else ~/.local/state/ferry)")
	root.PersistentFlags().BoolVar(&a.json, "json", false,
		"print the result as JSON; a list has one object on each line")

	addGroup(root, "Start", a.demoCommand(), a.initCommand(), a.joinCommand(), a.serveCommand(), a.statusCommand())
	addGroup(root, "Data",
		a.publishCommand(), a.lsCommand(), a.filesCommand(), a.locateCommand(),
		a.getCommand(), a.catCommand(), a.mountCommand(), a.tokenCommand())
	addGroup(root, "Producing",
		a.registerCommand(), a.registeredCommand(), a.releaseCommand(),
		a.attrCommand(), a.withdrawCommand(), a.closeCommand(), a.mendCommand())
	addGroup(root, "Versions",
		a.logCommand(), a.diffCommand(), a.conflictsCommand(), a.voidedCommand(), a.recoverCommand())
	addGroup(root, "Replicas",
		a.replicateCommand(), a.subscribeCommand(), a.unsubscribeCommand(), a.adoptCommand(),
		a.asideCommand(), a.verifyCommand(), a.dropCommand(), a.jobCommand(), a.whyCommand())
	addGroup(root, "Policy",
		a.ruleCommand(), a.readersCommand(), a.cleanCommand(), a.destroyCommand(), a.retireCommand())
	addGroup(root, "Mesh",
		a.inviteCommand(), a.sitesCommand(), a.pingCommand(), a.grantCommand(), a.revokeCommand(),
		a.linkCommand(), a.settingsCommand(), a.transfersCommand())
	addGroup(root, "Upkeep",
		a.doctorCommand(), a.reloadCommand(), a.backupCommand(), a.restoreCommand(), a.versionCommand())
	addGroup(root, "Research", a.simCommand())
	root.AddCommand(manualCommand(root))
	return root
}

// addGroup adds commands to the root command. The help lists them together, under the title.
func addGroup(root *cobra.Command, title string, commands ...*cobra.Command) {
	root.AddGroup(&cobra.Group{ID: title, Title: title + ":"})
	for _, command := range commands {
		command.GroupID = title
		command.SuggestFor = commandSynonyms[command.Name()]
		root.AddCommand(command)
	}
}
