package replica

import "fmt"

// SalvageAdvice is the last of the next steps in a message about the damaged store in dir.
func SalvageAdvice(dir string) string {
	return fmt.Sprintf("'slave salvage --data %s --output FILE' saves all that can be read, and 'kvctl restore FILE' loads that into an empty cluster", dir)
}
