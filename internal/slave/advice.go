package slave

import (
	"fmt"
	"log/slog"
	"path/filepath"

	"github.com/tpckv/tpckv/internal/replica"
)

// nextStep tells the reader of the log what to do about a store that failed with
// err. Unless that is damage it is empty, and the log leaves it out.
func (s *Slave) nextStep(err error) slog.Attr {
	if !isDamage(err) {
		return slog.Attr{}
	}
	return slog.String("next", "nothing, if other slaves have its data: this one is then filled again from them. Otherwise stop it: "+
		replica.SalvageAdvice(s.cfg.Dir)+". Or start an empty slave, and give the data up with 'kvctl accept-loss'")
}

// stepAfterReset is nextStep for a store that has been set aside.
func (s *Slave) stepAfterReset() slog.Attr {
	return slog.String("next", "nothing: it is filled from the other slaves. If a loss was accepted, "+
		replica.SalvageAdvice(filepath.Join(s.cfg.Dir, replica.AsideDir)))
}

// describeBroken words why the store is of no use, for the master's status. The
// master repeats it in each error that this causes, so the next step is brief.
func describeBroken(cause error) string {
	if !isDamage(cause) {
		return cause.Error()
	}
	return cause.Error() + "; unless other slaves have its data, stop it and run 'slave salvage'"
}

// adviseAtStart is for a store that does not even say which slave it belongs to.
func adviseAtStart(dir string, err error) error {
	if !isDamage(err) {
		return err
	}
	return fmt.Errorf("%w\n%s; the slave can start again with an empty directory", err, replica.SalvageAdvice(dir))
}
