# shellcheck shell=bash
# `scripts/bench --linux`: builds a lean Linux in the user's cache, and measures it beside Slabyard.
# shellcheck disable=SC2154 # common.sh sets root and cache, and scripts/bench sets usage.

linux_cache=$cache/linux

# What is changed in `make tinyconfig`, which has no hardening, tracing, accounting or NUMA.
# SLUB_DEBUG, which needs SYSFS, checks nothing unless asked, and is Linux's default.
# Without SPARSEMEM_VMEMMAP, also the default, each free would take longer to find its slab.
linux_options_on=(64BIT SMP JUMP_LABEL CC_OPTIMIZE_FOR_PERFORMANCE SLUB SLUB_CPU_PARTIAL SLUB_DEBUG
    SYSFS SPARSEMEM_VMEMMAP PRINTK EARLY_PRINTK MODULES BLK_DEV_INITRD BINFMT_ELF KERNEL_GZIP)
linux_options_off=(CC_OPTIMIZE_FOR_SIZE SLUB_TINY KERNEL_XZ)

install_linux_tools() {
    local tool missing=()
    for tool in make gcc flex bison bc perl; do
        have "$tool" || missing+=("$tool")
    done
    have xz || missing+=(xz-utils)
    [[ -f /usr/include/gelf.h ]] || missing+=(libelf-dev)
    ((${#missing[@]} == 0)) || install_packages "${missing[@]}" || exit 2
}

# Prints the path of the newest linux-source-N package that apt offers. Nothing is installed.
download_linux() {
    local package file
    have apt-cache || die "there is no apt to fetch Linux with; name a source tree or tarball"
    package=$(apt-cache search --names-only '^linux-source-[0-9]' | cut -d' ' -f1 | sort -V | tail -n 1)
    [[ -n $package ]] ||
        die "apt offers no linux-source-N; run apt-get update, or name a source tree or tarball"
    mkdir -p "$linux_cache"
    # Asked in a folder that has the file, apt would print nothing.
    file=$(cd / && apt-get download --print-uris "$package" | cut -d' ' -f2)
    if [[ ! -f $linux_cache/$file ]]; then
        say "downloading $package"
        (cd "$linux_cache" && apt-get download -qq -o APT::Sandbox::User=root "$package" >&2) ||
            die "cannot download $package"
    fi
    echo "$linux_cache/$file"
}

is_linux_tree() { [[ -f $1/Kbuild && -f $1/mm/slub.c ]]; }

# Unpacks the tarball or Debian package $1 as the folder $2, whole or not at all.
unpack_linux() {
    local partial=$2.partial
    rm -rf "$partial"
    mkdir -p "$partial"
    say "unpacking $1"
    if [[ $1 == *.deb ]]; then
        dpkg-deb --fsys-tarfile "$1" | tar -xO --wildcards '*/linux-source-*.tar.xz' |
            tar -xJ --strip-components=1 -C "$partial"
    else
        tar -xf "$1" --strip-components=1 -C "$partial"
    fi && is_linux_tree "$partial" && mv "$partial" "$2" && return
    rm -rf "$partial"
    rmdir --ignore-fail-on-non-empty "$(dirname "$2")"
    die "$1 is not a tarball or a linux-source package of Linux's source"
}

# Sets `tree` to the source in the tree, tarball or package $1, and `folder` to its place in the cache.
find_linux() {
    if [[ -d $1 ]]; then
        is_linux_tree "$1" || die "$1 is not the top of a Linux source tree"
        tree=$(realpath -- "$1")
        folder=$linux_cache/tree-$(sha256sum <<<"$tree" | cut -c-12)
    else
        folder=$linux_cache/archive-$(sha256sum <"$1" | cut -c-12)
        tree=$folder/source
        [[ -d $tree ]] || unpack_linux "$(realpath -- "$1")" "$tree"
    fi
}

# Builds the source $1 unless that has been done, and sets `linux_build` to the folder of the result.
# A user's tree is left as it is, and may have changed, so make always looks at it.
build_linux() {
    local tree folder stamp option edits=()
    find_linux "$1"
    linux_build=$folder/build
    stamp="${linux_options_on[*]} / ${linux_options_off[*]} / $(gcc -dumpfullversion)"
    [[ ! -d $1 && -f $folder/built && $(<"$folder/built") == "$stamp" ]] && return

    say "building Linux in $linux_build; the first time takes about 6 CPU minutes"
    for option in "${linux_options_on[@]}"; do edits+=(--enable "$option"); done
    for option in "${linux_options_off[@]}"; do edits+=(--disable "$option"); done
    mkdir -p "$linux_build"
    {
        make_linux -C "$tree" O="$linux_build" tinyconfig &&
            "$tree/scripts/config" --file "$linux_build/.config" "${edits[@]}" &&
            make_linux -C "$linux_build" olddefconfig &&
            make_linux -C "$linux_build" bzImage modules
    } >"$folder/log" 2>&1 || {
        tail -n 20 "$folder/log" >&2
        die "Linux did not build; the whole log is $folder/log"
    }
    echo "$stamp" >"$folder/built"
}

make_linux() { MAKEFLAGS=${MAKEFLAGS:--j$(nproc)} make ARCH=x86_64 "$@"; }

# Boots `linux_build` with the module and the packed trace $1, and prints its NAME FIGURE lines.
# It works in the new folder $2.
measure_linux() {
    local work=$2
    cp -r "$root/tests/linux" "$work"
    cp "$1" "$work/trace.bin"
    make_linux -s -C "$linux_build" M="$work" modules >&2 || die "the module did not build"
    gcc -Wall -Wextra -Werror -static -o "$work/init" "$work/init.c" || die "init did not build"
    printf 'file /%s %s 755 0 0\n' init init slabyard.ko slabyard.ko |
        (cd "$work" && "$linux_build/usr/gen_init_cpio" -) >"$work/ramdisk"
    # With slab_nomerge, a new cache is not folded into an old one of the same size.
    timeout --foreground 600 "${SLABYARD_QEMU:-qemu-system-x86_64}" -icount shift=0,sleep=off -m 1G \
        -nodefaults -nic none -display none -no-reboot -serial stdio \
        -kernel "$linux_build/arch/x86/boot/bzImage" -initrd "$work/ramdisk" \
        -append 'earlyprintk=serial,ttyS0,keep slab_nomerge panic=-1' </dev/null 2>&1 |
        tr -d '\r' >"$work/console" || true
    if ! grep -q 'slabyard finished$' "$work/console"; then
        tail -n 20 "$work/console" >&2
        ! grep -q 'slabyard ran out of memory$' "$work/console" ||
            die "Linux refused a request: its guest has 1 GiB, and kmalloc gives at most 4 MiB"
        die "Linux did not finish the measurements; its last lines are above"
    fi
    sed -n 's/^slabyard: \([a-z0-9_-]* [0-9.]*\)$/\1/p' "$work/console"
}

# Lays files of NAME FIGURE lines side by side. Each starts with its title, and the first is Slabyard's.
print_comparison() {
    awk '
        FNR == 1 { title[++columns] = $0; next }
        { figure[$1, columns] = $2 }
        columns == 2 { name[++rows] = $1 }
        END {
            printf "%-13s", ""
            for (column = 1; column <= columns; column++) printf " %15s", title[column]
            printf " %6s\n", "ratio"
            for (row = 1; row <= rows; row++) {
                printf "%-13s", name[row]
                least = figure[name[row], 2] + 0
                for (column = 1; column <= columns; column++) {
                    cell = figure[name[row], column]
                    printf " %15s", cell
                    if (column > 2 && cell + 0 < least) least = cell + 0
                }
                ours = figure[name[row], 1]
                printf " %6s\n", least && ours != "" ? sprintf("%.2f", ours / least) : "-"
            }
        }' "$@"
}

# scripts/bench --linux, given the arguments that follow it.
compare_with_linux() {
    local trace=$root/samples/net.txt.gz sources=() columns=() commands=() source pattern column status=0
    while (($#)); do
        case $1 in
        --trace)
            (($# > 1)) || die "--trace needs a file"
            trace=$2
            shift
            ;;
        -*) die "unknown option $1; $usage" ;;
        *)
            [[ -e $1 ]] || die "$1: no such file or folder"
            sources+=("$1")
            ;;
        esac
        shift
    done
    [[ $(uname -sm) == "Linux x86_64" ]] || die "--linux builds Linux with the host's gcc, so it needs Linux on x86_64"
    "$root/scripts/setup"
    install_linux_tools
    scratch=$(mktemp -d)
    trap 'rm -rf "$scratch"' EXIT

    # A bad trace or source is refused before the long builds. A boot of its own gives the trace cold caches.
    "$root/scripts/run" --count-instructions --trace "$trace" -c replay >"$scratch/replay"
    source=$(realpath -- "$trace")
    (cd "$root" && cargo run --quiet --package slabyard-trace --example pack -- "$source") >"$scratch/trace"

    ((${#sources[@]})) || sources[0]=$(download_linux)
    for source in "${sources[@]}"; do find_linux "$source"; done
    for source in "${sources[@]}"; do
        build_linux "$source"
        column=$scratch/linux-${#columns[@]}
        echo "Linux $(<"$linux_build/include/config/kernel.release")" >"$column"
        measure_linux "$scratch/trace" "$column.work" >>"$column"
        columns+=("$column")
    done

    while read -r pattern _; do
        grep -q "^$pattern: " "$scratch/replay" || commands+=(-c "bench $pattern only=slabyard")
    done < <(tail -n +2 "${columns[0]}")
    # If a pattern fails, the rest of the table is still worth having.
    "$root/scripts/run" --count-instructions "${commands[@]}" >"$scratch/bench" || status=$?
    { echo Slabyard && tr -d : <"$scratch/replay" && awk '{ print $1, $3 }' "$scratch/bench"; } >"$scratch/slabyard"

    echo "Bytes held and instructions per event on ${trace#"$root"/}, then instructions per operation."
    printf "The ratio is Slabyard's figure over the least of Linux's.\n\n"
    print_comparison "$scratch/slabyard" "${columns[@]}"
    return "$status"
}
