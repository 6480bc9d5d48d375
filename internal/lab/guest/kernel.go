package guest

import (
	"debug/elf"
	"errors"
	"fmt"
	"io/fs"
	"path/filepath"
	"slices"
	"strings"
)

const hwsimModule = "mac80211_hwsim"

// wantedModules are loaded at boot, in this order, since the guest has no
// modprobe. nf_tables needs a CRC32C without declaring it.
var wantedModules = []string{"crc32c_generic", "tun", "veth", "nf_tables", "nft_numgen", "nft_limit", "sch_netem", "sch_ingress", "cls_bpf", "act_mirred", hwsimModule}

// A kernel is an unpacked kernel package.
type kernel struct {
	image string
	// modules holds the files of wantedModules, each after those it depends on.
	modules []string
	// early is how many of them are systemModules, which come first.
	early int
}

func findKernel(root string, m Machine) (kernel, error) {
	var k kernel
	available := map[string]string{}
	err := filepath.WalkDir(root+"/", func(path string, entry fs.DirEntry, err error) error {
		switch {
		case err != nil:
			return err
		case strings.HasPrefix(entry.Name(), "vmlinuz"):
			k.image = path
		case filepath.Ext(path) == ".ko":
			available[moduleName(path)] = path
		}
		return nil
	})
	if err != nil {
		return kernel{}, err
	}
	if k.image == "" {
		return kernel{}, fmt.Errorf("%s holds no vmlinuz; .ci/fetch-kernel prints a directory that does", root)
	}
	if m.System {
		err = k.addModules(systemModules, available)
		k.early = len(k.modules)
	}
	if err := errors.Join(err, k.addModules(slices.Concat(wantedModules, m.Modules), available)); err != nil {
		return kernel{}, fmt.Errorf("%s: %w", root, err)
	}
	return k, nil
}

func (k *kernel) addModules(names []string, available map[string]string) error {
	for _, name := range names {
		path, ok := available[moduleName(name)]
		if !ok {
			return fmt.Errorf("no uncompressed module %s.ko", name)
		}
		if slices.Contains(k.modules, path) {
			continue
		}
		needs, err := dependencies(path)
		if err != nil {
			return fmt.Errorf("read %s: %w", path, err)
		}
		if err := k.addModules(needs, available); err != nil {
			return err
		}
		k.modules = append(k.modules, path)
	}
	return nil
}

func moduleName(path string) string {
	return strings.ReplaceAll(strings.TrimSuffix(filepath.Base(path), ".ko"), "-", "_")
}

// dependencies asks the module itself: modules.dep is only made at installation.
func dependencies(path string) ([]string, error) {
	module, err := elf.Open(path)
	if err != nil {
		return nil, err
	}
	defer module.Close()
	section := module.Section(".modinfo")
	if section == nil {
		return nil, nil
	}
	info, err := section.Data()
	if err != nil {
		return nil, err
	}
	for entry := range strings.SplitSeq(string(info), "\x00") {
		if list, ok := strings.CutPrefix(entry, "depends="); ok && list != "" {
			return strings.Split(list, ","), nil
		}
	}
	return nil, nil
}
