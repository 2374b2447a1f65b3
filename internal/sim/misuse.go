package sim

import (
	"github.com/tpckv/tpckv/internal/tpc"
	"github.com/tpckv/tpckv/kv"
)

// misuse makes a request that must fail, whatever state the cluster is in.
func (w *world) misuse(m *master) {
	defer w.think()
	mustFail := func(err error) {
		if code := kv.CodeOf(err); code == kv.OK || code == kv.Unknown {
			w.fail("a request that must be refused ends with: %v", err)
		}
	}
	submit := func(pin tpc.PinID, ops ...kv.Op) {
		m.Submit(tpc.Request{Txn: kv.Txn{Ops: ops}, Timeout: callTimeout, Pin: pin}, func(_ kv.Outcome, err error) { mustFail(err) })
	}
	list := func(pin tpc.PinID, r kv.Range) {
		m.List(r, pin, callTimeout, func(_ kv.Page, err error) { mustFail(err) })
	}
	const noPin, noKey = 1, "a key that no client writes"
	request := pick(w, []func(){
		func() { submit(0, kv.Set("", nil)) },
		func() { submit(0, kv.Expect(noKey, nil)) },
		func() { submit(noPin, kv.Set(noKey, nil)) },
		func() { submit(noPin, kv.Get(noKey)) },
		func() { list(0, kv.Range{Limit: -1}) },
		func() { m.Remove("nobody", mustFail) },
		func() {
			m.Pin(noKey, callTimeout, func(pin tpc.PinID, _ kv.Version, err error) {
				if err == nil {
					m.after(0, func() {
						submit(pin, kv.Get(w.randomKey()))
						list(pin, kv.Range{})
					})
				}
			})
		},
	})
	m.run(func() { m.input(request) })
}

// askStopped gives a master that has stopped all kinds of input. It must refuse each
// request at once, and do nothing else.
func (m *master) askStopped() {
	refused := 0
	count := func(err error) {
		if kv.CodeOf(err) == kv.Unavailable {
			refused++
		}
	}
	for _, op := range []kv.Op{kv.Get("k"), kv.Set("k", nil)} {
		m.Submit(tpc.Request{Txn: kv.Txn{Ops: []kv.Op{op}}, Timeout: callTimeout}, func(_ kv.Outcome, err error) { count(err) })
	}
	m.Remove("s1", count)
	m.PlanLoss(func(_ []kv.LossChoice, err error) { count(err) })
	m.Connect(0, &tpc.Hello{Name: "late", Store: "late"})
	m.Recorded()
	m.Tick(tick)
	m.Stop("again")
	if out := m.Flush(dawn); refused != 4 || out.Catalog != nil || out.Confirm || len(out.Batches) > 0 {
		m.w.fail("%s has stopped, and yet refuses only %d of 4 requests, or goes on: %+v", m.name, refused, out)
	}
}
