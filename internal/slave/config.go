package slave

import (
	"cmp"
	"log/slog"
	"time"

	"github.com/tpckv/tpckv/disk"
	"github.com/tpckv/tpckv/internal/address"
	"github.com/tpckv/tpckv/internal/wire"
	"github.com/tpckv/tpckv/kv"
	"github.com/tpckv/tpckv/storage"
)

// The defaults of a Config.
const (
	DefaultMaster     = address.Default
	DefaultScrubRate  = 8 << 20
	DefaultScrubPause = 10 * time.Minute
)

const defaultPatience = 5 * time.Second

// Config says how to run a Slave. Only Dir is required.
type Config struct {
	Dir     string
	Masters []string // as HOST:PORT or, for port 7400, HOST
	Name    string   // by default the stored one, or else one is made up

	// Patience is how long a master may be silent while no other leads, before
	// the slave hangs up and dials again.
	Patience time.Duration

	ScrubRate  int64         // the most bytes a second that the scrub reads; negative for no scrub
	ScrubPause time.Duration // between two passes

	Dialer  wire.Dialer
	Storage storage.Options // its FS holds Dir
	Log     *slog.Logger
}

// resolve fills in the defaults, and refuses what makes no sense.
func (cfg Config) resolve() (Config, error) {
	if cfg.Dir == "" {
		return cfg, kv.Errorf(kv.Invalid, "--data is missing: name a directory for the slave's data")
	}
	cfg.Patience = cmp.Or(cfg.Patience, defaultPatience)
	cfg.Storage.FS = cmp.Or(cfg.Storage.FS, disk.OS)
	cfg.Log = cmp.Or(cfg.Log, slog.New(slog.DiscardHandler))
	cfg.ScrubRate = cmp.Or(cfg.ScrubRate, DefaultScrubRate)
	cfg.ScrubPause = cmp.Or(cfg.ScrubPause, DefaultScrubPause)
	cfg.Storage.ScrubRate, cfg.Storage.ScrubPause, cfg.Storage.Log = cfg.ScrubRate, cfg.ScrubPause, cfg.Log
	var err error
	cfg.Masters, err = address.ParseAll(cfg.Masters)
	return cfg, err
}
