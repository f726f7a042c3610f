# shellcheck shell=bash
# The licences of all that is linked into a release.

# gather_licences TARGET FOLDER: one folder a component, and a list of them.
gather_licences() {
    local target=$1 into=$2 linked crates crate licence source files
    linked=$(cargo tree --locked --features vendored --target "$target" --edges normal,no-proc-macro --prefix none --format '{p}')
    # OpenSSL's source comes as a dependency of a build script.
    crates=$(cargo metadata --locked --format-version 1 --features vendored --filter-platform "$target" |
        jq --raw-output --arg linked "$linked" '
            ($linked | split("\n") | map(split(" ")[:2] | join(" "))) as $linked
            | .packages[] | select(.source)
            | select(.name == "openssl-src" or ("\(.name) v\(.version)" | IN($linked[])))
            | ["\(.name)-\(.version)", .license // "see its files", (.manifest_path | rtrimstr("/Cargo.toml"))] | @tsv')
    mkdir -p "$into/rust"
    while IFS=$'\t' read -r crate licence source; do
        # Two levels down are those of the C libraries that a crate bundles.
        files=$(cd "$source" && find . -maxdepth 3 -type f -regextype egrep \
            -iregex '.*/(licen[cs]e|copying|copyright|notice|unlicense)[^/]*' ! -name '*.rs')
        mkdir "$into/$crate"
        if [ -n "$files" ]; then
            (cd "$source" && xargs --delimiter '\n' cp --parents --target-directory "$into/$crate" <<<"$files")
        elif [[ $licence =~ (^|OR |/)Apache-2.0($| OR|/) ]]; then
            # It ships no text, and this one names no holder.
            cp LICENSE-APACHE "$into/$crate"
        else
            die "$crate ships no text of its licence, $licence"
        fi
        printf '%s\t%s\n' "$crate" "$licence"
    done <<<"$crates" >"$into/LIST.txt"
    cp -r "$(rustc --print sysroot)"/share/doc/rust/{COPYRIGHT-library.html,licenses} "$into/rust"
    printf '%s\t%s\n' rust 'MIT OR Apache-2.0' >>"$into/LIST.txt"
}
