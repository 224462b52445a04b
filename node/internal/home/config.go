package home

import (
	"bytes"
	"errors"
	"fmt"
	"io/fs"
	"os/user"
	"path/filepath"
	"strconv"
	"strings"

	"github.com/pelletier/go-toml/v2"

	"github.com/ferrymesh/ferry/internal/errkind"
	"github.com/ferrymesh/ferry/internal/p2p"
	"github.com/ferrymesh/ferry/internal/replica/posix"
	"github.com/ferrymesh/ferry/internal/text"
	"github.com/ferrymesh/ferry/internal/trust"
	"github.com/ferrymesh/ferry/node/internal/hook"
	"github.com/ferrymesh/ferry/node/internal/tape"
)

// configVersion is the format of ferry.toml that this release writes, and the newest that it can read.
const configVersion = 1

// NoPort is the value of the listen setting for a node that opens no port, and only dials out.
const NoPort = "none"

// Config is ferry.toml: the settings that a site's operator may edit. The comment tags are written into the file.
type Config struct {
	Version int `toml:"version" comment:"The format of this file."`

	Root string `toml:"root" comment:"Where replicas are kept. A relative path starts from this folder."`

	Listen string `toml:"listen" comment:"The one TCP port, as HOST:PORT. If empty, the node only dials out."`

	Announce []string `toml:"announce" comment:"Where others dial, if not at listen: a DNS name or a forwarded port."`

	Tags map[string]string `toml:"tags" comment:"What the site says about itself, such as country = 'CH'."`

	FileMode  string `toml:"file_mode" comment:"The mode of new files in replicas, such as '0640'. Default: the umask."`
	FileGroup string `toml:"file_group" comment:"The group of new files in replicas, by name or number."`

	Archive *tape.Config  `toml:"archive,omitempty"`
	Hooks   []hook.Config `toml:"hook,omitempty"`
	Web     *Web          `toml:"http,omitempty"`

	// Perms holds FileMode and FileGroup as the numbers that the operating system takes.
	Perms posix.Perms `toml:"-"`
	// EncodingWarning is a warning that the file is not Unicode, so that its encoding had to be guessed. It is usually
	// empty.
	EncodingWarning string `toml:"-"`
}

// Check returns an error that names the first setting whose value is not allowed.
func (c Config) Check() error {
	if c.Version > configVersion {
		return errkind.Newer("the file", c.Version, configVersion)
	}
	if len(c.Announce) > trust.MaxAddresses {
		return errkind.Invalid("announce: %d addresses are over the limit of %d", len(c.Announce), trust.MaxAddresses)
	}
	for _, address := range c.Announce {
		if _, err := p2p.ParseAddress(address); err != nil {
			return fmt.Errorf("announce: %w", err)
		}
	}
	if c.Listen != "" && c.Listen != NoPort {
		if _, err := p2p.ParseAddress(c.Listen); err != nil {
			return fmt.Errorf("listen: %w", err)
		}
	}

	// In TOML, a line that is added at the end of the file belongs to the last table, which is usually [tags].
	for _, key := range []string{"file_mode", "file_group"} {
		if _, misplaced := c.Tags[key]; misplaced {
			return fmt.Errorf("%s is below [tags], where it would be a tag; move it above", key)
		}
	}

	if c.Archive != nil {
		if err := c.Archive.Check(); err != nil {
			return fmt.Errorf("[archive]: %w", err)
		}
	}
	if c.Web != nil {
		if err := c.Web.check(); err != nil {
			return fmt.Errorf("[http]: %w", err)
		}
	}

	if len(c.Hooks) > hook.MaxHooks {
		return fmt.Errorf("%d hooks are over the limit of %d", len(c.Hooks), hook.MaxHooks)
	}
	for i, h := range c.Hooks {
		if err := h.Check(); err != nil {
			return fmt.Errorf("hook %d: %w", i+1, err)
		}
	}
	return trust.CheckTags(c.Tags)
}

// perms parses FileMode and FileGroup.
func (c Config) perms() (p posix.Perms, _ error) {
	if c.FileMode != "" {
		mode, err := strconv.ParseUint(strings.TrimPrefix(c.FileMode, "0o"), 8, 32)
		if err != nil || mode&^0o666 != 0 || mode&0o400 == 0 {
			return p, fmt.Errorf(`file_mode: %.20q is not the mode of a plain file that its owner can read, `+
				`such as "0640"`, c.FileMode)
		}
		p.Mode = fs.FileMode(mode)
	}

	if c.FileGroup != "" {
		number := c.FileGroup
		if group, err := user.LookupGroup(c.FileGroup); err == nil {
			number = group.Gid
		}
		id, err := strconv.ParseUint(number, 10, 31)
		if err != nil {
			return p, fmt.Errorf("file_group: /etc/group has no %.80q; "+
				"give the group's number, as `getent group` shows it", c.FileGroup)
		}
		p.Group = new(int(id))
	}
	return p, nil
}

// resolvePrograms makes each command's program absolute, if the program is given as a path relative to the home. A
// bare program name is left alone, to be looked up in PATH.
func (h *Home) resolvePrograms(commands ...[]string) {
	for _, argv := range commands {
		if len(argv) > 0 && filepath.Base(argv[0]) != argv[0] {
			argv[0] = h.Absolute(argv[0])
		}
	}
}

// Config reads and checks ferry.toml. In the result, the root and all other relative paths have been made absolute.
func (h *Home) Config() (Config, error) {
	data, err := h.read(configFile)
	if err != nil {
		return Config{}, err
	}
	c, err := parseConfig(data)
	if err != nil {
		// Only the error's text is kept. Its kind might be "invalid", which would be reported as a wrong command line.
		return c, h.fileError(configFile, errors.New(err.Error()))
	}

	if a := c.Archive; a != nil {
		h.resolvePrograms(a.Archive, a.Recall, a.Status, a.Remove)
	}
	for _, each := range c.Hooks {
		h.resolvePrograms(each.Command)
	}
	if c.Web != nil {
		c.Web.resolvePaths(h)
	}
	c.Root = h.Absolute(c.Root)
	c.EncodingWarning = text.EncodingWarning(data)
	return c, nil
}

// parseConfig decodes and checks the contents of ferry.toml.
func parseConfig(data []byte) (c Config, _ error) {
	if len(bytes.TrimSpace(data)) == 0 {
		return c, errors.New("it is empty, which would move the storage root and close the port; " +
			"write at least version = 1")
	}

	err := text.DecodeTOML(data, &c)
	if strings.HasPrefix(c.Root, "~") {
		return c, errors.New("root: ~ is not expanded here; write the whole path")
	}
	// A file from a newer release may well have unknown keys. Check then gives the better message.
	if err != nil && c.Version <= configVersion {
		return c, err
	}
	if err := c.Check(); err != nil {
		return c, err
	}

	c.Perms, err = c.perms()
	return c, err
}

// Absolute resolves a path from the settings against the home's folder. The empty path stands for [DefaultRoot].
func (h *Home) Absolute(path string) string {
	if path == "" {
		path = DefaultRoot
	}
	if filepath.IsAbs(path) {
		return filepath.Clean(path)
	}
	return filepath.Join(h.Path, path)
}

// DefaultRoot is the storage root, relative to the home, of a site whose settings do not name a root.
const DefaultRoot = "data"

// SaveConfig writes ferry.toml.
func (h *Home) SaveConfig(c Config) error {
	c.Version = configVersion
	data, err := toml.Marshal(c)
	if err != nil {
		return err
	}
	return h.write(configFile, data)
}
