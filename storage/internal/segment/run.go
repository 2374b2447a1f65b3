package segment

// ReadRun reads as many of the first cells as are whole blocks that lie side by
// side on the disk, in one I/O, and returns how many. p has a block for each id.
func (c *Cells) ReadRun(ids []ID, p []byte) (int, error) {
	var buf [MaxRun]place
	run := c.findRun(ids, buf[:0])
	if len(run) == 0 {
		return 0, nil
	}
	p = p[:len(run)*c.layout.BlockSize]
	err := c.readAt(p, c.offset(run[0]))
	for i := 0; i < len(run) && err == nil; i++ {
		if checksum(p[i*c.layout.BlockSize:][:c.layout.BlockSize]) != run[i].sum {
			err = c.badCell(run[i])
		}
	}
	if err != nil {
		clear(p)
	}
	return len(run), err
}

// MaxRun is the most cells that one call of ReadRun reads.
const MaxRun = 64

func (c *Cells) findRun(ids []ID, run []place) []place {
	c.mu.RLock()
	defer c.mu.RUnlock()
	for i, id := range ids[:min(len(ids), MaxRun)] {
		p := c.placeOf(key{kindData, id})
		if p == nil || !p.exists() || int(p.length) != c.layout.BlockSize || c.head.holds(*p) {
			break
		}
		if i > 0 && c.offset(*p) != c.offset(run[i-1])+int64(p.length) {
			break
		}
		run = append(run, *p)
	}
	return run
}
