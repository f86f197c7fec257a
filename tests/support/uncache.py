"""Takes a file out of the page cache, and not through reclaim."""


def uncache_command(path):
    """Return the shell command that writes a file's dirty pages, and then drops them all."""
    # The kernel may still hold a folio for a moment after its writeback has ended.
    return (
        f"(for try in {{1..100}}; do sync {path} && dd if={path} iflag=nocache count=0 status=none "
        f'&& left=$(resident files {path}) && [ -z "$left" ] && exit; done; exit 1)'
    )
