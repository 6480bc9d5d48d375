# The Debian package. packaging/build sets the variables and fills $STAGE.
name: meshd
arch: ${ARCH}
version: ${VERSION}
version_schema: none
section: net
priority: optional
maintainer: ${MAINTAINER}
license: MIT
description: |-
  mesh routing daemon that routes around relays which drop traffic
  meshd makes Linux hosts that share a radio or a cable into a mesh that carries
  ordinary IPv4 and IPv6. It checks that each relay really forwards, and routes
  around one that does not.
depends:
  - init-system-helpers (>= 1.52)
  - systemd | systemd-standalone-sysusers | systemd-sysusers
suggests: [iproute2, iw, nftables, rfkill, wireless-regdb]
umask: 0o022
scripts:
  postinstall: packaging/debian/postinst
  preremove: packaging/debian/prerm
  postremove: packaging/debian/postrm
contents:
  - {src: "${STAGE}/meshd", dst: /usr/bin/meshd, expand: true, file_info: {mode: 0755}}
  - {src: configs/meshd.toml, dst: /etc/meshd/meshd.toml, type: config}

  - {src: systemd/meshd.service, dst: /usr/lib/systemd/system/meshd.service}
  - {src: systemd/sysusers.conf, dst: /usr/lib/sysusers.d/meshd.conf}
  - {src: systemd/meshd.network, dst: /usr/lib/systemd/network/05-meshd.network}
  - {src: systemd/networkd.conf, dst: /usr/lib/systemd/networkd.conf.d/50-meshd.conf}
  - {src: systemd/network-manager.conf, dst: /usr/lib/NetworkManager/conf.d/50-meshd.conf}
  - {src: systemd/polkit.rules, dst: /usr/share/polkit-1/rules.d/50-meshd.rules}
  - {src: systemd/udev.rules, dst: /usr/lib/udev/rules.d/70-meshd.rules}

  - {src: "${STAGE}/meshd.8.gz", dst: /usr/share/man/man8/meshd.8.gz, expand: true}
  - {src: "${STAGE}/bash", dst: /usr/share/bash-completion/completions/meshd, expand: true}
  - {src: "${STAGE}/zsh", dst: /usr/share/zsh/vendor-completions/_meshd, expand: true}
  - {src: "${STAGE}/fish", dst: /usr/share/fish/vendor_completions.d/meshd.fish, expand: true}

  - {src: "${STAGE}/doc", dst: /usr/share/doc/meshd, type: tree, expand: true}
