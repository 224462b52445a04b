version: "2"
linters:
  default: standard
  enable:
    - bodyclose
    - copyloopvar
    - durationcheck
    - errname
    - errorlint
    - exhaustive
    - gocognit
    - intrange
    - lll
    - misspell
    - nilerr
    - noctx
    - nolintlint
    - revive
    - unconvert
    - unparam
    - usestdlibvars
    - usetesting
    - wastedassign
  settings:
    errcheck:
      exclude-functions: [fmt.Fprint, fmt.Fprintf, fmt.Fprintln]
    exhaustive:
      default-signifies-exhaustive: true
    gocognit:
      min-complexity: 35
    lll:
      line-length: 120
      tab-width: 4
    nolintlint:
      require-explanation: true
      require-specific: true
  exclusions:
    rules:
      # What is written is closed with a check; a deferred Close is for what is only read.
      - linters: [errcheck]
        source: 'defer .*(Close|RemoveAll)\('
      # A test's body takes the bubble's t even where only its helpers use it.
      - linters: [revive]
        path: _test\.go
        text: "parameter 't' seems to be unused"
formatters:
  enable: [gofmt, goimports]
  settings:
    goimports:
      local-prefixes: [github.com/ferrymesh/ferry]
issues:
  max-issues-per-linter: 0
  max-same-issues: 0
