package config

import "testing"

func TestOnlyTheDefaultSizeShrinksToFit(t *testing.T) {
	const huge = 1 << 60
	dir := t.TempDir()
	if got, whole := (Space{Bytes: huge, isDefault: true}).in(dir), FileSystemSize(dir); got >= whole || got < whole/2 {
		t.Errorf("the default is %d on a file system of %d", got, whole)
	}
	if got := (Space{Bytes: huge}).in(dir); got != huge {
		t.Errorf("a chosen size became %d", got)
	}
}

func TestTheDefaultSizeLeavesWhatIsKeptFree(t *testing.T) {
	for whole, want := range map[int64]int64{2 << 20: 1, 8 << 20: 4 << 20, 100 << 20: 80 << 20} {
		if got := mostByDefault(whole); got != want {
			t.Errorf("the default is %d on a file system of %d, want %d", got, whole, want)
		}
	}
}
