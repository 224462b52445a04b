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

const configVersion = 1

// Config is ferry.toml: the settings that a site's admin may edit.
type Config struct {
	Version   int               `toml:"version" comment:"The format of this file."`
	Root      string            `toml:"root" comment:"Where replicas are kept. A relative path starts from this folder."`
	Listen    string            `toml:"listen" comment:"The one TCP port, as HOST:PORT. If empty, the node only dials out."`
	Announce  []string          `toml:"announce" comment:"Where others should dial, if that differs: a DNS name, or a forwarded port."`
	Tags      map[string]string `toml:"tags" comment:"What the site says about itself, such as country = 'CH'."`
	FileMode  string            `toml:"file_mode" comment:"Of new files in replicas, such as '0640'. If empty, the umask decides."`
	FileGroup string            `toml:"file_group" comment:"Their group, by name or number."`
	Archive   *tape.Config      `toml:"archive,omitempty"`
	Hooks     []hook.Config     `toml:"hook,omitempty"`
	Web       *Web              `toml:"http,omitempty"`

	// Perms are FileMode and FileGroup, as the system knows them.
	Perms posix.Perms `toml:"-"`
	// Doubt says how the file may have been misread.
	Doubt string `toml:"-"`
}

// Check checks the settings' values.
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
	if c.Listen != "" && c.Listen != "none" {
		if _, err := p2p.ParseAddress(c.Listen); err != nil {
			return fmt.Errorf("listen: %w", err)
		}
	}
	for _, key := range []string{"file_mode", "file_group"} {
		if _, strayed := c.Tags[key]; strayed {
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

func (c Config) perms() (p posix.Perms, _ error) {
	if c.FileMode != "" {
		mode, err := strconv.ParseUint(strings.TrimPrefix(c.FileMode, "0o"), 8, 32)
		if err != nil || mode&^0o666 != 0 || mode&0o400 == 0 {
			return p, fmt.Errorf(`file_mode: %.20q is not that of a plain file which its owner can read, such as "0640"`, c.FileMode)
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
			return p, fmt.Errorf("file_group: /etc/group has no %.80q; give the group's number, as `getent group` shows it", c.FileGroup)
		}
		p.Group = new(int(id))
	}
	return p, nil
}

// anchor has a program that is named by a relative path start from the home, as the root does.
func (h *Home) resolvePrograms(commands ...[]string) {
	for _, argv := range commands {
		if len(argv) > 0 && filepath.Base(argv[0]) != argv[0] {
			argv[0] = h.Absolute(argv[0])
		}
	}
}

// Config returns the settings, with the root made absolute.
func (h *Home) Config() (c Config, err error) {
	data, err := h.read(configFile)
	if err != nil {
		return c, err
	}
	err = text.DecodeTOML(data, &c)
	if err == nil || c.Version > configVersion {
		err = c.Check()
	}
	if err == nil {
		c.Perms, err = c.perms()
	}
	if len(bytes.TrimSpace(data)) == 0 {
		err = errors.New("it is empty, which would move the storage root and close the port; write at least version = 1")
	} else if strings.HasPrefix(c.Root, "~") {
		err = errors.New("root: ~ is not expanded here; write the whole path")
	}
	if err != nil {
		// The cause is flattened, because a wrong file is not a wrong command line.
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
	c.Root, c.Doubt = h.Absolute(c.Root), text.Guess(data)
	return c, nil
}

// Absolute returns the path that a setting of root stands for.
func (h *Home) Absolute(root string) string {
	if root == "" {
		root = DefaultRoot
	}
	if filepath.IsAbs(root) {
		return filepath.Clean(root)
	}
	return filepath.Join(h.Path, root)
}

// DefaultRoot is the storage root of a site that names none.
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
