# shellcheck shell=sh
# What a service needs before its first start. The .deb and the .rpm both run this, with `role` set.
owner=root
if [ "${role:?}" = server ]; then
    owner=execproof
    getent group $owner >/dev/null || groupadd --system $owner
    getent passwd $owner >/dev/null || useradd --system --gid $owner --no-create-home \
        --home-dir /var/lib/execproof-server --shell /usr/sbin/nologin --comment "execproof server" $owner
fi
install -d -m 0700 -o $owner -g $owner "/var/lib/execproof-$role"
# The settings may hold secrets, and may have been written before the package came. No upgrade replaces them.
mkdir -p /etc/execproof
[ -e "/etc/execproof/$role.env" ] || install -m 0600 "/usr/share/execproof-$role/$role.env" /etc/execproof
chmod o= "/etc/execproof/$role.env"
