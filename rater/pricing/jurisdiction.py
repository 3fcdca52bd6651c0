"""North American pricing: whether a call stays within a state, and the number that it is routed by."""

import re

from rater.pricing.dialling import read_number
from rater.pricing.usage import Usage
from rater.tariff.compiled import Tariff

# Each state or territory, and then its area codes.
_AREA_CODES = """
AK 907 AL 205 251 256 334 483 659 938 AR 327 479 501 870 AS 684 AZ 480 520 602 623 928 CA 209 213 279 310
323 341 350 357 369 408 415 424 442 510 530 559 562 619 626 628 650 657 661 669 707 714 738 747 760 805 818
820 831 837 840 858 909 916 925 949 951 CO 303 719 720 748 970 983 CT 203 475 860 959 DC 202 771 DE 302 FL
239 305 321 324 352 386 407 448 561 645 656 689 727 728 754 772 786 813 850 863 904 941 954 GA 229 404 470
478 678 706 762 770 912 943 GU 671 HI 808 IA 319 515 563 641 712 ID 208 986 IL 217 224 309 312 331 447 464
618 630 708 730 773 779 815 847 861 872 IN 219 260 317 463 574 765 812 930 KS 316 620 785 913 KY 270 364 502
606 859 LA 225 318 337 457 504 985 MA 339 351 413 508 617 774 781 857 978 MD 227 240 301 410 443 667 ME 207
MI 231 248 269 313 517 586 616 679 734 810 906 947 989 MN 218 320 507 612 651 763 924 952 MO 235 314 417 557
573 636 660 816 975 MP 670 MS 228 471 601 662 769 MT 406 NC 252 336 472 704 743 828 910 919 980 984 ND 701
NE 308 402 531 NH 603 NJ 201 551 609 640 732 848 856 862 908 973 NM 505 575 NV 702 725 775 NY 212 315 329
332 347 363 465 516 518 585 607 624 631 646 680 716 718 838 845 914 917 929 934 OH 216 220 234 283 326 330
380 419 436 440 513 567 614 740 937 OK 405 539 572 580 918 OR 458 503 541 971 PA 215 223 267 272 412 445 484
570 582 610 717 724 814 835 878 PR 787 939 RI 401 SC 803 821 839 843 854 864 SD 605 TN 423 615 629 729 731
865 901 931 TX 210 214 254 281 325 346 361 409 430 432 469 512 621 682 713 726 737 806 817 830 832 903 915
936 940 945 956 972 979 UT 385 435 801 VA 276 434 540 571 686 703 757 804 826 948 VI 340 VT 802 WA 206 253
360 425 509 564 WI 262 274 353 414 534 608 715 920 WV 304 681 WY 307
"""
STATES = {
    f"+1{code}": state
    for state, codes in re.findall(r"([A-Z]+)([0-9\s]+)", _AREA_CODES)
    for code in codes.split()
}
_AREA = len("+1212")
_ROUTING_NUMBER = re.compile(r";rn=(?:\+|%2b)?1?([2-9][0-9]{9})(?![0-9])", re.IGNORECASE)


def jurisdiction(tariff: Tariff, usage: Usage) -> str:
    """By the caller id and the dialled number. Porting keeps a number in its state."""
    caller, called = read_number(tariff, usage.caller), read_number(tariff, usage.number, usage.caller)
    numbering, state = tariff.numbering, STATES.get(caller[:_AREA])
    if not (state and numbering and numbering.is_valid(caller)) or called[:1] != "+":
        return "indeterminate"
    if other := STATES.get(called[:_AREA]):
        return "intrastate" if other == state else "interstate"
    # Toll-free numbers and area codes that are too new are in no known state.
    return "indeterminate" if numbering.place(called)[0][0] == "US" else "interstate"


def routing_number(dialled: str, number: str) -> str:
    """The LRN in `dialled`, as in +12125550123;rn=+13105550000, or nothing."""
    found = _ROUTING_NUMBER.search(re.sub(r"[\s().-]", "", dialled[:200]))
    return f"+1{found[1]}" if found and number.startswith("+1") else ""
