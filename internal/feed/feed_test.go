package feed

import (
	"context"
	"errors"
	"fmt"
	"math/rand/v2"
	"reflect"
	"runtime"
	"slices"
	"strings"
	"sync"
	"testing"
	"testing/synctest"
	"time"

	"github.com/tpckv/tpckv/internal/tpc"
	"github.com/tpckv/tpckv/kv"
)

const (
	epoch = 7
	start = kv.Version(epoch * kv.EpochSpan)
)

func running(tb testing.TB, limit int) *Feed {
	f := New(kv.MakeVersion(epoch, 0), limit)
	go f.Run(tb.Context())
	return f
}

func sets(version kv.Version, value []byte, keys ...string) []tpc.Commit {
	c := tpc.Commit{Version: version}
	for _, key := range keys {
		c.Ops, c.Results = append(c.Ops, kv.Set(key, value)), append(c.Results, kv.Result{Size: int64(len(value))})
	}
	return []tpc.Commit{c}
}

// peek reads without waiting.
func peek(f *Feed, prefix string, after kv.Version) (Page, error) {
	ctx, cancel := context.WithCancel(context.Background())
	cancel()
	return f.Read(ctx, prefix, after)
}

func TestWhatEachOperationShows(t *testing.T) {
	v, large := []byte("v"), make([]byte, kv.MaxChangeValue+1)
	for name, c := range map[string]struct {
		op     kv.Op
		result kv.Result
		want   string
	}{
		"set":               {kv.Set("k", v), kv.Result{Size: 1, Expiry: 9}, `written 1 9 "v";`},
		"empty":             {kv.Put("k", nil), kv.Result{}, `written 0 0 "";`},
		"large":             {kv.Set("k", large), kv.Result{Size: int64(len(large))}, `written 65537 0;`},
		"incr":              {kv.Incr("k", -1), kv.Result{Size: 3, Number: -12}, `written 3 0 "-12";`},
		"first append":      {kv.Append("k", v), kv.Result{Size: 1}, `written 1 0 "v";`},
		"later append":      {kv.Append("k", v), kv.Result{Size: 2}, `written 2 0;`},
		"ranged write":      {kv.WriteAt("k", 0, v), kv.Result{Size: 5}, `written 5 0;`},
		"new expiry":        {kv.Op{Kind: kv.OpExpire, Key: "k", Value: v}, kv.Result{Size: 1, Expiry: 9}, `written 1 9;`},
		"delete":            {kv.Delete("k"), kv.Result{Found: true}, `deleted 0 0;`},
		"read":              {kv.Get("k"), kv.Result{Size: 1, Value: v}, ``},
		"skipped":           {kv.Put("k", v), kv.Result{Code: kv.Exists, Size: 1}, ``},
		"read of expired":   {kv.Stat("k"), kv.Result{Expired: true}, `expired 0 0;`},
		"delete of expired": {kv.Delete("k"), kv.Result{Expired: true, Code: kv.NotFound}, `expired 0 0;`},
		"put over expired":  {kv.Put("k", v), kv.Result{Expired: true, Size: 1}, `expired 0 0;written 1 0 "v";`},
		"stage":             {kv.Op{Kind: kv.OpStage, Key: "k", Value: v}, kv.Result{Expired: true, Size: 1}, ``},
		"discard":           {kv.Op{Kind: kv.OpDiscard, Key: "k"}, kv.Result{Expired: true}, ``},
		"publish":           {kv.Op{Kind: kv.OpPublish, Key: "k"}, kv.Result{Size: 1}, `written 1 0;`},
		"another space":     {kv.Op{Kind: kv.OpSet, Space: kv.Files, Key: "k"}, kv.Result{Expired: true}, ``},
	} {
		f := New(kv.MakeVersion(epoch, 0), 1<<20)
		f.Add([]tpc.Commit{{Version: start + 1, Ops: []kv.Op{c.op}, Results: []kv.Result{c.result}}})
		page, err := peek(f, "k", start)
		got := ""
		for _, update := range page.Updates {
			for _, change := range update.Changes {
				if got += fmt.Sprint(change.Kind, change.Size, change.Expiry); change.HasValue() {
					got += fmt.Sprintf(" %q", change.Value)
				}
				got += ";"
			}
		}
		if err != nil || got != c.want || page.Version != start+1 {
			t.Errorf("%s: got %s up to %d, %v; want %s", name, got, page.Version, err, c.want)
		}
	}
}

func TestEveryVersionIsServedWholeOrGone(t *testing.T) {
	const limit, commits = 4 * chunkSize, 100
	f := New(kv.MakeVersion(epoch, 0), limit)
	for i := range kv.Version(commits) {
		f.Add(sets(start+i+1, make([]byte, i*i*7919%20_000), "a", "b"))
		if f.size > limit {
			t.Fatalf("the history has %d bytes", f.size)
		}
	}
	served := 0
	for after := start - 1; after <= start+commits; after++ {
		switch page, err := peek(f, "", after); {
		case errors.Is(err, kv.ErrGone) && served == 0:
		case err != nil || len(page.Updates) != int(start+commits-after):
			t.Fatalf("after %d come %d updates, %v", after, len(page.Updates), err)
		default:
			served++
		}
	}
	if served < 5 || served > commits/2 {
		t.Errorf("%d versions are served", served)
	}
}

func TestAPageEndsBetweenTransactions(t *testing.T) {
	f := New(kv.MakeVersion(epoch, 0), 16<<20)
	value, keys := make([]byte, kv.MaxChangeValue), slices.Repeat([]string{"k"}, 40)
	f.Add(slices.Concat(sets(start+1, value, keys...), sets(start+2, nil, "k")))
	value[0] = 1 // the feed has its own copy
	page, err := peek(f, "", start)
	if err != nil || page.Version != start+1 || len(page.Updates) != 1 || len(page.Updates[0].Changes) != len(keys) {
		t.Fatalf("got %d updates up to %d, %v", len(page.Updates), page.Version, err)
	}
	if page.Updates[0].Changes[0].Value[0] != 0 {
		t.Error("the feed kept the request's bytes")
	}
}

func TestAQuietPrefixOutlastsTheHistory(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		const commits = 50
		f := running(t, 2*chunkSize)
		go func() {
			for i := range kv.Version(commits) {
				synctest.Wait()
				f.Add(sets(start+i+1, make([]byte, chunkSize/4), "busy"))
			}
		}()
		ctx, cancel := context.WithTimeout(t.Context(), time.Second)
		defer cancel()
		if page, err := f.Read(ctx, "quiet", start); err != nil || page.Updates != nil || page.Version != start+commits {
			t.Errorf("got %+v, %v", page, err)
		}
		if _, err := peek(f, "quiet", start); !errors.Is(err, kv.ErrGone) {
			t.Errorf("a reader that stayed away got %v", err)
		}
		if len(f.waiters.byPrefix)+len(f.waiters.lengths) > 0 {
			t.Error("a reader that left is remembered")
		}
	})
}

func TestAWaitingReaderIsToldOfAGap(t *testing.T) {
	for name, gap := range map[string]func(*Feed){
		"break": func(f *Feed) { f.Break(start) },
		"flood": func(f *Feed) {
			large := make([]byte, kv.MaxChangeValue)
			f.Add(slices.Concat(sets(start+1, nil, "k"), sets(start+2, large, "other"), sets(start+3, large, "other")))
		},
	} {
		synctest.Test(t, func(t *testing.T) {
			f := running(t, chunkSize)
			go func() {
				synctest.Wait()
				gap(f)
			}()
			if page, err := f.Read(t.Context(), "k", start); !errors.Is(err, kv.ErrGone) {
				t.Errorf("%s: got %+v, %v", name, page, err)
			}
		})
	}
}

// Half of the readers never time out, so a lost wake-up hangs the test.
func TestConcurrentReadersMissNothing(t *testing.T) {
	const commits = 3000
	random := rand.New(rand.NewPCG(1, 2))
	var all []tpc.Commit
	for i := range kv.Version(commits) {
		key := func() string { return fmt.Sprintf("%03b", random.IntN(8)) }
		all = append(all, sets(start+2*i+1, make([]byte, random.IntN(200)), key(), key())...)
	}
	f := running(t, 16<<20)
	var readers sync.WaitGroup
	for i, prefix := range []string{"", "0", "01", "01", "011", "011", "1", "110"} {
		var want, got []kv.Version
		for _, c := range all {
			if slices.ContainsFunc(c.Ops, func(op kv.Op) bool { return strings.HasPrefix(op.Key, prefix) }) {
				want = append(want, c.Version)
			}
		}
		readers.Go(func() {
			for after := start; after < want[len(want)-1]; {
				ctx, cancel := context.WithTimeout(t.Context(), []time.Duration{time.Hour, 10 * time.Microsecond}[i%2])
				page, err := f.Read(ctx, prefix, after)
				if cancel(); err != nil {
					t.Error(err)
					return
				}
				for _, update := range page.Updates {
					got = append(got, update.Version)
				}
				after = page.Version
			}
			if !reflect.DeepEqual(got, want) {
				t.Errorf("under %q came %d transactions; want %d", prefix, len(got), len(want))
			}
		})
	}
	for some := range slices.Chunk(all, 2) {
		f.Add(some)
		runtime.Gosched()
	}
	readers.Wait()
}

// BenchmarkAdd gives the cost of the history to one write, in batches of 50.
func BenchmarkAdd(b *testing.B) {
	for _, idle := range []int{0, 1000} {
		b.Run(fmt.Sprint("idle=", idle), func(b *testing.B) {
			f := running(b, 64<<20)
			for i := range idle {
				go func() { _, _ = f.Read(b.Context(), fmt.Sprint("quiet/", i), start) }()
			}
			batch := slices.Repeat(sets(0, make([]byte, 100), "a key of twenty bytes"), 50)
			b.ReportAllocs()
			for n := 0; b.Loop(); n++ {
				if batch[n%50].Version = start + kv.Version(n+1); n%50 == 49 {
					f.Add(batch)
				}
			}
		})
	}
}

func TestAVersionBeforeTheStartOfTheEpochIsGone(t *testing.T) {
	start := kv.MakeVersion(epoch, 500)
	f := New(start, 1<<20)
	if _, err := f.next(start); err != nil {
		t.Errorf("from the start: %v", err)
	}
	if _, err := f.next(start - 1); !errors.Is(err, kv.ErrGone) {
		t.Errorf("from before the start: %v", err)
	}
}
