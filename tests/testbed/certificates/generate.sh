#!/usr/bin/env bash
# Makes the certificates in this folder, which rcgen cannot make. It needs OpenSSL 3.0, as later releases write no
# certificate of version 1. The keys are for tests on loopback, and protect nothing.
set -euo pipefail
cd "$(dirname "$0")"
scratch=$(mktemp -d)
trap 'rm -rf "$scratch"' EXIT
printf 'subjectAltName = IP:127.0.0.1\n' >"$scratch/extensions"

new_key() { openssl genpkey -algorithm EC -pkeyopt "ec_paramgen_curve:$2" -out "$1"; }

# Writes NAME.pem: a certificate for KEY, and then that of a new CA on CURVE which has signed it with HASH.
issue() {
  local name=$1 key=$2 curve=$3 hash=$4
  shift 4
  new_key "$scratch/ca.key" "$curve"
  openssl req -x509 -key "$scratch/ca.key" -subj /CN=authority -days 36500 -out "$scratch/ca.pem"
  openssl req -new -key "$key" -subj /CN=127.0.0.1 |
    openssl x509 -req -CA "$scratch/ca.pem" -CAkey "$scratch/ca.key" "-$hash" -days 36500 -out "$name.pem" "$@"
  cat "$scratch/ca.pem" >>"$name.pem"
}

new_key p256.key P-256
new_key p521.key P-521
for signer in P-256:sha512 P-384:sha512 P-521:sha256 P-521:sha384 P-521:sha512 P-256:sha1 secp256k1:sha256; do
  issue "signed-${signer/:/-}" p256.key "${signer%:*}" "${signer#*:}" -extfile "$scratch/extensions"
done
issue key-P-521 p521.key P-521 sha512 -extfile "$scratch/extensions"
issue version-1 p256.key P-256 sha256
