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
