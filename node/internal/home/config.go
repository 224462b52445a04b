package home

import (
	"bytes"
	"errors"
	"fmt"
	"path/filepath"
	"strings"

	"github.com/pelletier/go-toml/v2"

	"github.com/ferrymesh/ferry/internal/fault"
	"github.com/ferrymesh/ferry/internal/p2p"
	"github.com/ferrymesh/ferry/internal/text"
	"github.com/ferrymesh/ferry/internal/trust"
)

const configVersion = 1

// Config is ferry.toml: the settings that a site's admin may edit, which take effect at start.
type Config struct {
	Version  int               `toml:"version" comment:"The format of this file."`
	Root     string            `toml:"root" comment:"Where replicas are kept. A relative path starts from this folder."`
	Listen   string            `toml:"listen" comment:"The one TCP port, as HOST:PORT. If empty, the node only dials out."`
	Announce []string          `toml:"announce" comment:"Where others should dial, if that differs: a DNS name, or a forwarded port."`
	Tags     map[string]string `toml:"tags" comment:"What the site says about itself, such as country = 'CH'."`
	// Doubt says how the file may have been misread.
	Doubt string `toml:"-"`
}

// Check checks the settings' values.
func (c Config) Check() error {
	if c.Version > configVersion {
		return fault.Newer("the file", c.Version, configVersion)
	}
	if len(c.Announce) > trust.MaxAddresses {
		return fault.Invalid("announce: %d addresses are over the limit of %d", len(c.Announce), trust.MaxAddresses)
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
	return trust.CheckTags(c.Tags)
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
	if len(bytes.TrimSpace(data)) == 0 {
		err = errors.New("it is empty, which would move the storage root and close the port; write at least version = 1")
	} else if strings.HasPrefix(c.Root, "~") {
		err = errors.New("root: ~ is not expanded here; write the whole path")
	}
	if err != nil {
		// The cause is flattened, because a wrong file is not a wrong command line.
		return c, h.blame(configFile, errors.New(err.Error()))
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
