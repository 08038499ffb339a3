# Prints a line for each thing that a program may rely on, from the rustdoc pages given.
# A compatible change only adds lines.
use strict;
use warnings;
local $/;

sub text {
    local $_ = shift;
    s/<a href="#" class="tooltip".*?<\/a>//gs;
    s/<summary.*?<\/summary>//gs;
    s/<div class="where">/ /g;
    s/<[^>]*>//g;
    s/&lt;/</g; s/&gt;/>/g; s/&quot;/"/g; s/&#39;/'/g; s/&amp;/&/g;
    s/\s+/ /g;
    s/\( /(/g; s/, \)/)/g;
    # A parameter's name is no part of a call.
    s/(\(|, )[a-z_][a-z0-9_]*: /$1/g if /\bfn /;
    return $_;
}

while (my $html = <>) {
    next if $html =~ /http-equiv="refresh"/ || $ARGV =~ m{/all\.html$};
    my $page = $ARGV =~ s/\.html$//r;
    my $say = sub { print "$page: $_\n" for @_ };
    $say->('exists');
    $html =~ s/<h2 id="(blanket-implementations|deref-methods)[^"]*".*?(?=<h2 id="(?:trait|synthetic)-impl|\z)//gs;

    # It adds no name, and a test holds that a program's own methods come before its two.
    $html =~ s{<dt id="reexport\._"><code>pub use crate::<a [^>]*>FilterExt</a> as _;</code></dt>}{};
    my @exports = $html =~ /id="reexport\.(\w+)"/g;
    $say->(map { "exports $_" } @exports);
    # A new name there can clash with one of the program's own.
    $say->(join ' ', 'has only', sort @exports, $html =~ /<dt><a [^>]*href="\w+\.(\w+)\.html"/g) if $page =~ m{/prelude/index$};

    if (my ($declaration) = $html =~ /<pre class="rust item-decl">(.*?)<\/pre>/s) {
        $declaration = text($declaration);
        my $may_grow = $page =~ m{/trait\.} || $declaration =~ /^#\[non_exhaustive\]|private fields/;
        $say->($may_grow ? $declaration =~ s/ ?\{.*//r : $declaration);
    }
    $say->(join ' ', 'requires', sort $html =~ /<section id="tymethod\.(\w+)"/g) if $page =~ m{/trait\.};
    $say->(map { 'has ' . text($_) } $html =~ /<span id="structfield\.\w+".*?<code>(.*?)<\/code>/gs);

    my $block = '';
    while ($html =~ /<section id="[^"]*" class="([^"]*)">.*?<h[34] class="code-header">(.*?)<\/h[34]>/gs) {
        my ($class, $header) = ($1, text($2));
        if ($class eq 'impl') {
            $block = $header;
            $say->($header) unless $header =~ /!\w+ for |\b(Freeze|UnsafeUnpin) for /;
        } elsif ($class !~ /trait-impl/ || $class =~ /associatedtype/) {
            $say->($block ? "$block { $header }" : $header);
        }
    }
}
