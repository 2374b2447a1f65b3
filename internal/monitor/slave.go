package monitor

import (
	"io"
	"net/http"

	"github.com/tpckv/tpckv/kv"
	"github.com/tpckv/tpckv/storage"
)

// A Slave is what a slave shows of itself. Its functions must not wait for the disk.
type Slave struct {
	Master func() string         // the leader with which it has a session, or ""
	Stats  func() *storage.Stats // nil while its store is not open
	Syncs  *Latencies
}

// ServeSlave starts a slave's port.
func ServeSlave(cfg Config, s Slave) *Server {
	index := func(w http.ResponseWriter, _ *http.Request) {
		_, _ = io.WriteString(w, "This is a tpckv slave. It has /healthz, /readyz and /metrics; the masters have the status page.\n")
	}
	return start(cfg, site{ready: s.ready, metrics: s.report, routes: map[string]http.HandlerFunc{"/{$}": index}})
}

func (s Slave) ready() (bool, string) {
	switch master := s.Master(); {
	case master != "":
		return true, "ready: in session with the leader at " + kv.Printable(master)
	case s.Stats() == nil:
		return false, "not ready: the store is not open; the slave's log says why"
	}
	return false, "not ready: no session with a leading master"
}

func (s Slave) report(r report) {
	stats := s.Stats()
	r.flag("session_up", "Whether the slave has a session with the leader.", s.Master() != "")
	r.flag("store_open", "Whether the slave's store is open.", stats != nil)
	r.latencies("sync_seconds", "Time that each sync of a file took.", s.Syncs)
	if stats == nil {
		return
	}
	r.gauge("store_format", "The format of cell storage.", int64(stats.Format))
	r.gauge("store_keys", "Keys in the store.", int64(stats.Files))
	r.gauge("store_live_bytes", "Live data in cell storage.", stats.LiveBytes)
	r.gauge("store_disk_bytes", "Space that cell storage and the log's records take.", stats.DiskBytes)
	r.gauge("store_free_bytes", "What writes could still take.", stats.Free)
	r.gauge("store_log_bytes", "Records kept in the log.", stats.LogBytes)
	r.gauge("store_prepared_batches", "Batches that have a vote here, and no outcome yet.", int64(stats.Prepared))
	r.gauge("store_backlog_writes", "Committed writes that wait for write-back.", int64(stats.Backlog))
	r.gauge("store_segments", "Segments in use.", int64(stats.SegmentsInUse))
	r.counter("store_written_bytes_total", "Bytes written to segments.", stats.SegmentBytes)
	r.counter("store_checkpoints_total", "Checkpoints taken.", stats.Checkpoints)
	r.counter("store_faults_total", "Damaged places outside values that the store has found.", stats.Faults)
	r.counter("cleaner_segments_total", "Segments that the cleaner has emptied.", stats.SegmentsCleaned)
	r.counter("cleaner_moved_bytes_total", "Live bytes that the cleaner has moved.", stats.MovedBytes)
}
